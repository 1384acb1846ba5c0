"""The page in Chromium, used as a reader would. Any console message or request fails a test."""

import csv
import json
import shutil
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

import cachenet
from cachenet.plugin import Estimate, Exchange, Method
from cachenet.study.report import write_report
from tests.helpers import weather

CHROMIUM = shutil.which("chromium")
pytestmark = [
    pytest.mark.system,
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.skipif(not CHROMIUM, reason="needs Chromium: apt install chromium"),
]
NAMES = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "</td></table>{{ 7 * 7 }}",
    "=SUM(A1)",
    r"$\frac{$ &amp;",
    "東京, Zürich",
    "long" * 60,
    "plain",
]


@dataclass(frozen=True)
class Wary(Method):
    """Guesses the samples' mean with a standard deviation of 2, and flags its first sample."""

    def solve(self, problem, task):
        yield Exchange({}, {})
        field, std = np.full(problem.size, task.samples.values.mean()), np.full(problem.size, 2.0)
        return Estimate(field, std=std, flagged=task.samples.entries[:1])


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=offline)


@pytest.fixture
def visit(browser):
    troubles, pages = [], []

    def open_report(folder, width=1100, **options):
        if not (folder / "report.html").exists():
            write_report(folder, folder / "report.html")
        page = browser.new_page(viewport={"width": width, "height": 900}, **options)
        pages.append(page)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: troubles.append(what))
        page.on("request", lambda sent: sent.url.startswith("http") and troubles.append(sent))
        page.goto((folder / "report.html").as_uri())
        if options.get("java_script_enabled", True):
            page.wait_for_selector("[aria-busy=true]", state="detached")
        return page

    yield open_report
    for page in pages:
        page.close()
    assert not troubles


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """70 hours at eight stations with awkward names."""
    folder = tmp_path_factory.mktemp("run")
    readings, positions = weather(len(NAMES), steps=70)
    readings[10:13, 7] = np.nan
    hours = pd.date_range("2024-03-01", periods=70, freq="h")
    cachenet.run(
        readings=pd.DataFrame(readings, hours, NAMES),
        positions=pd.DataFrame(positions, NAMES, ["x", "y"]),
        **{"method": Wary, "caches": 2, "measurements": 2, "window": 1, "windows": "all"},
        backend="inline",
        out=folder,
    )
    return folder


def table(folder, name):
    return pd.read_csv(folder / name, index_col=0)


def readout(page):
    return page.locator("#readout").inner_text()


def shown(page):
    """The true and the recovered value in the readout."""
    facts = readout(page).replace("−", "-").rpartition(": ")[2].split(", ")
    return [float(fact.split()[1].replace("missing", "nan")) for fact in facts[:2]]


def test_the_controls_show_the_runs_own_numbers(run, visit):
    page = visit(run)
    truth, field, sampled = (table(run, f"{name}.csv") for name in ("truth", "field", "sampled"))
    errors = (field - truth).where(sampled == 0)
    worst = (errors**2).mean().argmax()
    assert page.locator("#sensor").input_value() == str(worst)
    assert page.locator("#time").input_value() == str(errors.iloc[:, worst].abs().argmax())

    page.get_by_label("Sensor", exact=False).first.select_option(label="plain")
    for step in (0, 11, 69):
        page.get_by_label("Time", exact=True).fill(str(step))
        expected = [truth["plain"].iloc[step], field["plain"].iloc[step]]
        np.testing.assert_allclose(shown(page), expected, atol=0.005)
        assert ("not sampled" in readout(page)) == (not sampled["plain"].iloc[step])
    assert readout(page).startswith("Sensor plain at 2024-03-03 21:00")
    assert float(readout(page).split("± ")[1].split(",")[0]) == pytest.approx(3.92, rel=0.012)

    def pieces(name):
        return page.locator(f"#series .{name}").get_attribute("d").count("M")

    assert [pieces(name) for name in ("true", "recovered", "band")] == [2, 1, 1]
    assert pieces("sampled") == sampled["plain"].sum()
    page.locator("#zoom").select_option("50")
    assert pieces("sampled") == sampled["plain"].iloc[20:].sum()
    assert "2024-03-03" in page.locator("#series").text_content()

    flags = table(run, "flags.csv")
    expect(page.locator("header")).to_contain_text(f"Wary flagged {len(flags)} readings as faulty")
    page.locator("table:has-text('often flagged') a").first.click()
    page.locator("#zoom").select_option(label="all steps")
    assert pieces("flagged") == flags["sensor"].value_counts().max()


def test_the_map_moves_through_time_and_picks_sensors(run, visit):
    page = visit(run)
    page.locator("#time").fill("11")
    page.locator("#sensor").select_option(label="plain")
    assert page.locator("#field .missing").get_attribute("d") == ""
    page.locator("#field-layer").select_option(label="True field")
    assert page.locator("#field .missing").get_attribute("d").count("M") == 1
    assert "2024-03-01 11:00" in page.locator("#field .title").text_content()
    for layer, words in (("error", "Recovered − true"), ("band", "Half-width")):
        page.locator("#errors-layer").select_option(layer)
        assert words in page.locator("#errors").text_content()

    ring = page.locator("#field .chosen")
    spot = {"x": float(ring.get_attribute("cx")), "y": float(ring.get_attribute("cy"))}
    page.locator("#sensor").select_option(label="=SUM(A1)")
    page.locator("#field svg").click(position=spot)
    assert readout(page).startswith("Sensor plain at")
    box = page.locator("#series svg").bounding_box()
    page.locator("#series svg").click(position={"x": box["width"] - 2, "y": 80})
    assert page.locator("#time").input_value() == "69"

    page.locator("#time").press("ArrowLeft")
    page.locator("#time").press("ArrowLeft")
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#field .title")).to_contain_text("2024-03-03 21:00")
    expect(page.locator("#play")).to_have_text("Play")


def test_names_stay_text_and_the_page_fits_a_phone(run, visit):
    def brightness(page, part):
        colour = page.evaluate(f"getComputedStyle(document.body).{part}")
        return np.mean(json.loads(f"[{colour[4:-1]}]"))

    for scheme, sign in (("light", 1), ("dark", -1)):
        page = visit(run, width=340, color_scheme=scheme)
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for name in NAMES:
            page.locator("#sensor").select_option(label=name)
            assert readout(page).startswith(f"Sensor {name} at")
            assert page.evaluate("document.documentElement.scrollWidth") == 340
        assert set(NAMES) <= set(page.locator("td").all_text_contents())
        assert page.title().startswith("Wary on")
        assert page.locator("script").count() == 2
        assert (
            page.evaluate("[...document.images].map(each => each.naturalWidth > 0)") == [True] * 2
        )
        assert sign * (brightness(page, "backgroundColor") - brightness(page, "color")) > 180


def test_plots_are_saved_for_a_paper(run, visit):
    page = visit(run, color_scheme="dark")
    page.locator("#sensor").select_option(label=NAMES[0])

    def saved(plot, kind):
        with page.expect_download() as download:
            page.locator(f"figure[data-name={plot}] [data-save={kind}]").first.click()
        assert download.value.suggested_filename == f"{plot}.{kind}"
        return download.value.path()

    for plot, words in (("sensor", NAMES[0]), ("the-network", "東京, Zürich")):
        assert words in "".join(ElementTree.parse(saved(plot, "svg")).getroot().itertext())
        with saved(plot, "png").open("rb") as file:
            image = imread(file)
        assert image.shape[1] > 1800
        assert image[-1, -1].min() == 1 and image[..., :3].min() < 0.2
    assert saved("error-over-time", "pdf").read_bytes().startswith(b"%PDF")


def test_print_and_a_browser_without_scripts(run, visit):
    page = visit(run)
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    expect(page.get_by_text("As resolved in scenario.toml")).to_be_visible()
    expect(page.locator("#series svg")).to_be_visible()
    expect(page.locator("#time")).to_be_hidden()
    plain = visit(run, java_script_enabled=False)
    expect(plain.locator(".answer").first).to_contain_text("Wary has an RMSE")
    expect(plain.locator("#explorer")).to_be_hidden()


def test_a_comparison_switches_methods_at_the_same_sensor_and_step(tmp_path, invoke, visit):
    small = {"sensors": 16, "caches": 2, "measurements": 2, "windows": 3, "prior": "gaussian"}
    invoke("compare", methods="local,flood", out=tmp_path, **small)
    page = visit(tmp_path)
    assert page.locator(".answer").first.inner_text().startswith("Choose flood.")
    page.locator("#sensor").select_option(label="5")
    page.locator("#time").fill("4")
    for method in ("flood", "local"):
        page.locator("#method").select_option(method)
        expect(page.locator("#series .title")).to_have_text(f"{method} at sensor 5")
        expected = table(tmp_path / method, "field.csv")["5"].iloc[4]
        assert shown(page)[1] == pytest.approx(expected, abs=0.005)
        assert page.locator("#series .band").count() == (method == "flood")


def enlarged(run, folder, sensors, steps):
    """A run's folder with white noise for readings, which is the hardest to compress."""
    shutil.copytree(run, folder, ignore=shutil.ignore_patterns("flags.csv", "report.html"))
    random, names = np.random.default_rng(0), [f"station-{n}" for n in range(sensors)]
    truth, std = random.normal(10, 5, (steps, sensors)), random.lognormal(-1, 1, (steps, sensors))
    tables = {"truth": truth, "field": random.normal(truth, std), "std": std}
    tables["sampled"] = random.random(truth.shape) < 0.5
    hours = pd.date_range("2023", periods=steps, freq="h").strftime("%Y-%m-%dT%H:%M:%S")
    for name, values in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            rows = (
                [hour, *row.round(5).tolist()] for hour, row in zip(hours, 1 * values, strict=True)
            )
            csv.writer(file).writerows([["time", *names], *rows])
    (folder / "windows.csv").write_text("\n".join(["start", *map(str, range(steps))]))
    layout = json.loads((folder / "layout.json").read_text())
    layout |= {"sensors": names, "positions": (200 * random.random((sensors, 2))).tolist()}
    (folder / "layout.json").write_text(json.dumps(layout))
    return tables


@pytest.mark.parametrize(("sensors", "steps"), [(100, 8760), (50_000, 30)])
def test_a_large_run_stays_under_5_mb(run, tmp_path, visit, sensors, steps):
    tables = enlarged(run, tmp_path / "large", sensors, steps)
    page = visit(tmp_path / "large")
    assert (tmp_path / "large" / "report.html").stat().st_size < 5e6
    kept = int(page.locator("#time").get_attribute("max")) + 1
    thinned = "To keep the page small" in page.locator("#explorer").inner_text()
    assert thinned == (kept < steps) == (sensors > 100)
    if thinned:
        page.get_by_label("Find").fill(f"station-{sensors - 1}")
    else:
        page.locator("#sensor").select_option(label=f"station-{sensors - 1}")
    page.locator("#time").fill(str(kept - 1))
    step = (pd.Timestamp(page.locator("#now").inner_text()) - pd.Timestamp("2023")) // pd.Timedelta(
        "1h"
    )
    quantum = float(page.locator("#rounding").inner_text().split()[-1].rstrip("."))
    expected = [tables[name][step, -1] for name in ("truth", "field")]
    np.testing.assert_allclose(shown(page), expected, atol=0.501 * quantum)
    assert quantum <= 0.2
    dots = page.locator("#field .sensors").evaluate_all("all => all.map(p => p.getAttribute('d'))")
    assert "".join(dots).count("M") == sensors


def test_a_study_shows_its_labels_as_text_and_fits_a_phone(tmp_path, visit):
    entries = [{"label": name, "method": "flood"} for name in NAMES[:3]]
    vary = {"measurements": [2, 3], "graph": ["line", "complete"]}
    cachenet.sweep(entries=entries, vary=vary, sensors=16, windows=1, seeds=2, jobs=1, out=tmp_path)
    page = visit(tmp_path, width=340)
    assert page.locator(".answer").first.inner_text().startswith("There is no winner")
    assert set(NAMES[:3]) <= set(page.locator("td").all_text_contents())
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
    assert page.locator("img").count() == 3
