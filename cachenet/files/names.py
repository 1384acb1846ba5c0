"""What people call their columns and their sensors."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from cachenet.base.text import from_cell


def _words(text: str) -> tuple[str, ...]:
    return tuple(unicodedata.normalize("NFKD", text).split())


# Each list is in `plain` spelling, the most telling name first.
TIME = _words(
    "datetime timestamp time date dateheure datumzeit zeitstempel zeitpunkt zeit datum fecha "
    "fechahora horodatage epoch unixtime unix utc ts dt step timestep t day period index"
)
DOUBTFUL_TIME = _words("ts dt step t day period index")
"""Names of times that a measured quantity may have too."""
CALENDAR = {
    "year": _words("year yr yyyy jahr annee ano yy anno jaar aaaa ar aar vuosi rok yıl год 年 년"),
    "month": _words(
        "month mon mo mm monat mois mes mese maand mth manad maned kuukausi mesic месяц 月 월"
    ),
    "day": _words("day dy dd tag jour dia da giorno dag paiva dzien день 日 일"),
    "day_of_year": _words("doy dayofyear jday julianday yday"),
    "hour": _words(
        "hour hr hh hhmm stunde heure hora hrmn hh24 uur ora timme godzina hodina saat час 時 时 시"
    ),
    "minute": _words("minute min mn mi"),
    "second": _words("second sec ss"),
}
SURELY_SENSOR = _words(
    "sensor sensorid station stationid sensorname stationname device deviceid node nodeid mote "
    "moteid site siteid logger loggerid entityid stationcode stationsid stn stid capteur estacion"
)
SENSOR = (*SURELY_SENSOR, *_words("id location locationid serial code name numero nom"))
VALUE = _words("value reading val measurement wert messwert valeur valor")
QUANTITY = _words(
    "variable parameter quantity field metric measurand element param measurement datatype "
    "variablename parametername valuetype measurementtype observedproperty phenomenon pollutant"
)
UNIT = _words("unit units uom einheit unite unidad unitofmeasure unitsofmeasure")
LATITUDE = _words("latitude lat latdeg latdd gpslat breite breitengrad geobreite latitud")
LONGITUDE = _words(
    "longitude lon lng long londeg londd gpslon lange langengrad laenge geolaenge longitud"
)
DEGREES = {
    "lat": re.compile(r"\bdegrees?[_ ]?(north|n)\b", re.IGNORECASE),
    "lon": re.compile(r"\bdegrees?[_ ]?(east|e)\b", re.IGNORECASE),
}
"""The units that mark a latitude and a longitude in the CF conventions, whatever their names."""
X = _words("x easting east xcoord xcoordinate posx xpos xm xkm utmx")
Y = _words("y northing north ycoord ycoordinate posy ypos ym ykm utmy")
ANCILLARY = _words(
    "altitude alt elevation elev z quality qc flag status unit units record row no nr unnamed0"
)
USUAL = frozenset(
    (*TIME, *SENSOR, *VALUE, *QUANTITY, *LATITUDE, *LONGITUDE, *X, *Y, *ANCILLARY)
).union(names[0] for names in CALENDAR.values())

_UNIT = re.compile(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$")


@functools.lru_cache(1 << 14)
def plain(name: str) -> str:
    """`name` without its unit, letter case, accents and punctuation."""
    letters = _UNIT.sub("", unicodedata.normalize("NFKD", name).strip()).casefold()
    return "".join(filter(str.isalnum, letters))


def named(header: Sequence[str], usual: Sequence[str], among: Iterable[int]) -> list[int]:
    """The columns that have one of the `usual` names, best first."""
    found = ((plain(header[column]), column) for column in among)
    return [column for _, column in sorted((usual.index(n), c) for n, c in found if n in usual)]


def words_of(name: str) -> list[str]:
    """Give the words of a name such as "gpsLat_deg", in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def sensor_id(cell: str) -> str:
    """Give the id that a cell holds, in one spelling of its accents."""
    return unicodedata.normalize("NFC", from_cell(cell.strip()))


@functools.lru_cache(1 << 12)
def loose(sensor: str) -> str:
    """What is left of an id after a spreadsheet or a typist: no case, leading zeros or unit."""
    text = _UNIT.sub("", sensor_id(sensor)).casefold()
    number = re.fullmatch(r"0*(\d+)(?:\.0+)?", text)
    return number[1] if number else " ".join(text.split())


def match_ids(ids: Collection[str], listed: Collection[str]) -> dict[str, str]:
    """For each of `ids`, the one in `listed` that is the same, or else the only one alike."""
    same = {each: each for each in ids if each in listed}
    open_ids = {each: loose(each) for each in ids if each not in same}
    if not open_ids:
        return same
    keys = {each: loose(each) for each in listed}
    ours, theirs = Counter(open_ids.values()), Counter(keys.values())
    free = {key: each for each, key in keys.items() if theirs[key] == 1 and each not in same}
    return same | {each: free[k] for each, k in open_ids.items() if ours[k] == 1 and k in free}


def is_a_count(labels: Collection[str]) -> bool:
    """Whether distinct labels count up from 0 or 1, as sensors do and a day's few hours do not."""
    numbers = {str(number) for number in range(len(labels) + 1)}
    return all((label.lstrip("0") or "0") in numbers for label in labels)


def natural_order(sensor: str) -> tuple[str, str]:
    """A sort key under which s2 comes before s10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(40), sensor.casefold()), sensor


def quoted(text: str) -> str:
    """Give a user's text as a message shows it: in quotes, and not too long."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def some(items: Iterable[str], most: int = 12) -> str:
    """A list that fits in a message."""
    shown = [item if len(item) <= 40 and item.isprintable() else quoted(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
