"""The table of conditions: which row holds, how it may be saved, and what is refused."""

import itertools
import random

import pytest

from cachenet import InputError
from cachenet.sim.scenario import build_scenario, conditions_file
from cachenet.sim.scenario.experiment import prepare

HEADER = "from,to,first,last,loss,delay,awake\n"
TABLE = HEADER + "0,1,,,0.5,,\n1,2,20,39,1,,\n3,,,,,4,0.5\n"


@pytest.fixture
def prepared(tmp_path):
    def prepare_with(content, **settings):
        path = tmp_path / "links.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        general = {"method": "local", "sensors": 16, "window": 2, "windows": 45, "graph": "ring"}
        return prepare(build_scenario({**general, "conditions": str(path), **settings}))

    return prepare_with


@pytest.mark.parametrize("seed", range(5))
def test_the_last_row_with_a_value_holds_at_a_windows_last_step(prepared, seed):
    draw, rows = random.Random(seed), []
    for _ in range(60):
        sender = draw.randrange(4)
        to = draw.choice([None, (sender + 1) % 4, (sender - 1) % 4])
        ends = [draw.choice([None, *[step] * 4]) for step in sorted(draw.choices(range(50), k=2))]
        loss, delay = draw.choice([None, None, 0, 0.2, 0.6, 1]), draw.choice([None, None, 0, 1, 7])
        awake = draw.choice([None, 0.3, 1]) if to is None else None
        rows.append([sender, to, *ends, loss, delay, awake])
    text = "".join(",".join(map(str, row)).replace("None", "") + "\n" for row in rows)
    experiment = prepared(HEADER + text, loss=0.1, delay=1, awake=0.9)
    edges = experiment.job.graph.edges
    links = [link for edge in edges for link in itertools.permutations(edge)]
    for start in experiment.starts:
        losses, delays, shares = dict.fromkeys(links, 0.1), dict.fromkeys(links, 1), [0.9] * 4
        for sender, to, first, last, loss, delay, awake in rows:
            if (first or 0) <= start + 1 <= (99 if last is None else last):
                own = [link for link in links if sender in link] if to is None else [(sender, to)]
                losses |= dict.fromkeys(own if loss is not None else (), loss)
                delays |= dict.fromkeys(own if delay is not None else (), delay)
                shares[sender] = awake or shares[sender]
        channel = experiment.channel(start)
        assert dict.fromkeys(links, 0.1) | channel.losses == losses
        assert dict.fromkeys(links, 1) | channel.delays == delays
        assert list(map(channel.awake_share, range(4))) == shares
        up = tuple(edge for edge in edges if max(losses[edge], losses[edge[::-1]]) < 1)
        assert experiment.graph(start).edges == up


@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace(",", ";").replace(".", ",").upper(),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace(",", " | ").encode("utf-8-sig"),
        TABLE.replace("0.5", '"0,5"').replace("\n", "\r"),
        TABLE.replace("0.5", "50 %").replace("20", "20.0").replace(",,\n", "\n"),
        ("Qualité, from first to last\n\n" + TABLE + ',,,\n# a "note\n' + HEADER).encode("cp1252"),
        "FROM  to first last loss delay awake\n 0 1 - - .5 NA -\n1 2 20 39 1 - -\n3 - - - - 4 .5",
        ",awake,delay,loss,last,first,to,from\n0,,,0.5,,,1.0,0\n1,,,1,39,20,2.0,1\n2,0.5,4,,,,,3",
    ],
    ids=range(8),
)
def test_it_is_read_as_people_save_it(prepared, content):
    experiment = prepared(content)
    slow = dict.fromkeys([(0, 3), (3, 0), (2, 3), (3, 2)], 4)
    for start, down in ((18, {}), (19, {(1, 2): 1}), (38, {(1, 2): 1}), (39, {})):
        assert experiment.channel(start)[5:] == ({(0, 1): 0.5} | down, slow, {3: 0.5})
    assert not experiment.dataset.warnings


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("4,,,,0.5,,", "there is no cache 4"),
        ("0,9,,,0.5,,", "there is no cache 9"),
        ("0,2,90,,0.5,,", "no edge between caches 0 and 2"),
        ("1,1,,,0.5,,", "to itself"),
        (",1,,,0.5,,", "`from` is empty"),
        ("a,1,,,0.5,,", "from = 'a'"),
        ("0,1,,,0.95,,", "loss = '0.95'"),
        ("0,1,,,-0.1,,", "loss = '-0.1'"),
        ("0,1,,,inf,,", "loss = 'inf'"),
        ("0,1,,,0.8,,", "loss_burst = 2 is too short"),
        ("0,1,,,,1.5,", "delay = '1.5'"),
        ("0,,,,,,0", "awake = '0'"),
        ("0,1,,,,,0.5", "a row with no `to`"),
        ("0,1,5,4,1,,", "`first` comes after `last`"),
        ("0,1,1.000,,1,,", "first = '1.000'"),
        ("0,1,,,0,5,,", "write 0.5"),
        ('0,1,,,"0.5,,', "its quote"),
    ],
)
def test_a_bad_row_is_refused_by_its_number(prepared, row, fault):
    with pytest.raises(InputError, match=f"links.csv: row 6: .*{fault}"):
        prepared(f"{TABLE}\n{row}\n0,1,,,0,,\n", loss_burst=2)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("", "has no header"),
        ("0,1,0.5\n", "has no header"),
        ("from,to,los\n", "did you mean 'loss'"),
        ("from,to,delay,loss (%)\n", "did you mean 'loss'"),
        ("from,receiver,loss\n", "no column 'to'"),
        ("from,loss,loss\n", "twice"),
        ("from,to\n", "no column loss"),
        (HEADER + "0,,,,0,,\n" * 6, "limit of 5 rows"),
    ],
)
def test_a_bad_table_is_refused(prepared, monkeypatch, content, fault):
    monkeypatch.setattr(conditions_file, "MAX_ROWS", 5)
    with pytest.raises(InputError, match=fault):
        prepared(content)


def test_what_has_no_effect_is_mentioned(prepared):
    columns, steps = prepared("from,to,first,loss,rssi\n0,1,46,1,-80\n").dataset.warnings
    assert columns.endswith("not used: rssi")
    assert "changes nothing" in steps
    assert not prepared("from,to,first,loss\n0,1,45,1\n").dataset.warnings
    assert "changes nothing" in prepared(HEADER).dataset.warnings[0]
