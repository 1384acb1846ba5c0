"""The help is short, complete and true, and every released flag is still accepted."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

from cachenet import cli
from tests.helpers import cachenet, in_process

ROOT = Path(__file__).parents[2]
_LINES = Path(__file__).with_name("released_flags.txt").read_text().splitlines()[1:]
RELEASED = {name: flags for name, *flags in map(str.split, _LINES)}
every_command = pytest.mark.parametrize("name", cli.COMMANDS)


def command_of(name):
    return cli.cachenet.get_command(None, name)


def flags_of(name):
    options = [each for each in command_of(name).params if isinstance(each, click.Option)]
    return {flag for each in options if not each.hidden for flag in each.opts}


def listed(*words):
    """The flags of each option that a help lists, and the whole help."""
    text = in_process(*words).stdout
    sections = re.split(r"^\w.*:$", text, maxsplit=1, flags=re.MULTILINE)[1]
    rows = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", sections, re.MULTILINE)
    return [row.split(", ") for row in rows], text


@every_command
def test_the_short_help_has_at_most_15_options_and_counts_the_rest(name):
    (short, text), (full, _) = listed(name, "--help"), listed(name, "--help-all")
    assert ["--help-all"] in short and ["-h", "--help"] in short
    assert len(short) <= 15
    hidden = len(full) - len(short)
    said = re.findall(r"^There are (\d+) more options: --help-all shows them\.$", text, re.M)
    assert said == ([str(hidden)] if hidden else [])


@every_command
def test_the_full_help_lists_every_option_once(name):
    rows, _ = listed(name, "--help-all")
    assert sorted(flag for row in rows for flag in row) == sorted(flags_of(name) | {"-h", "--help"})


def test_a_setting_is_listed_under_the_title_of_its_group():
    sections = {part.split(":")[0]: part for part in listed("run", "--help-all")[1].split("\n\n")}
    assert "  --caches " in sections["Network"]
    assert "  --readings " in sections["Your own data"] and "  --step " in sections["Your own data"]
    assert "  --bits " in sections["Settings of one method"]
    assert "  --hosts " in sections["Several machines"]


@every_command
def test_a_summary_is_a_whole_sentence_on_one_line(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    (summary,) = re.findall(rf"^  {name}  +(.*)", in_process("--help").stdout, re.MULTILINE)
    assert re.fullmatch(r"[A-Z].*\w\.", summary)
    assert in_process(name, "--help").stdout.split("\n\n")[1].strip() == summary


def test_a_group_with_no_command_on_offer_is_left_out(monkeypatch):
    """The Docker image offers none of the commands that draw."""
    monkeypatch.setattr(cli, "COMMANDS", ("run", "cache"))
    text = in_process("--help").stdout
    assert "Deploying:" in text and "Measuring:" not in text


def test_the_full_help_of_the_top_level_names_every_flag():
    text = in_process("--help-all").stdout
    for name in cli.COMMANDS:
        section = text.split(f"\ncachenet {name}:\n")[1].split("\n\n")[0]
        assert {each.opts[0] for each in command_of(name).options} <= set(section.split())


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_flag_is_accepted(name):
    command = command_of(name)
    parser = command.make_parser(click.Context(command))
    for flag in RELEASED[name]:
        words = [flag[:-1], "1"] if flag.endswith("=") else [flag]
        values, rest, order = parser.parse_args(words.copy())
        assert words[0] in order[0].opts and not rest
        assert values[order[0].name] in (("1", ["1"]) if flag.endswith("=") else (True,))
        assert order[0].is_flag != flag.endswith("=")


def test_a_flag_outside_the_short_help_is_suggested_and_named_in_errors():
    assert "--anchor-strategy" in in_process("run", "--anchor-stratgy", "x", status=2).stderr
    assert "--rate" in in_process("serve", "--rate", "0", status=2).stderr


def test_set_overrides_a_flag_in_either_order(tmp_path):
    for out, words in enumerate(["--steps 3 --set steps=5", "--set steps=5 --steps 3"]):
        done = in_process("generate", *words.split(), "--out", tmp_path / str(out))
        assert "Wrote 5 steps" in done.stderr


def test_fill_takes_the_settings_that_its_help_names_and_no_others(tmp_path):
    (text,) = [each.help for each in command_of("fill").options if each.name == "set"]
    assert text.startswith("Only bounds=[LOW,HIGH], or a setting that has a flag here.")
    for setting in ("bounds=[0,100]", "step=1h", "seed=1", "quantity=angle", "grid=5"):
        said = in_process("fill", "--set", setting, cwd=tmp_path, status=2).stderr
        assert "nothing to fill" in said
    assert "no setting 'caches'" in in_process("fill", "--set", "caches=2", status=2).stderr


def test_the_manual_has_every_flag():
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    entries = " ".join(re.findall(r"^- `(.*?)`", page, re.MULTILINE))
    wanted = set().union(*map(flags_of, cli.COMMANDS)) - {"--help-all"}
    assert wanted <= set(re.findall(r"--[\w-]+", entries))


def test_listing_the_commands_imports_none_of_them():
    program = (
        "import sys; from cachenet.cli import cachenet\n"
        "cachenet.main(['--help'], standalone_mode=False); print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    heavy = {"numpy", "pydantic", "zmq", *(f"cachenet.cli.{name}" for name in cli.COMMANDS)}
    assert "cachenet.cli" in done.stderr.split() and not heavy & set(done.stderr.split())


@pytest.mark.system
def test_the_simulator_works_without_the_folders_of_serve_and_fill(tmp_path):
    left_out = shutil.ignore_patterns("live", "filling")
    shutil.copytree(ROOT / "cachenet", tmp_path / "cachenet", ignore=left_out)
    text = cachenet("--help-all", cwd=tmp_path).stdout
    loaded = set(re.findall(r"^cachenet (\w+):$", text, re.MULTILINE))
    assert loaded == set(cli.COMMANDS) - {"serve", "replay"}
    for name, part in {"serve": "live", "replay": "live", "fill": "filling"}.items():
        (line,) = cachenet(name, cwd=tmp_path, status=2).stderr.splitlines()
        assert line.startswith(f"error: this command needs cachenet.{part}")
    run = ["run", "--method", "flood", "--windows", 1, "--backend", "inline"]
    assert "overhead" in cachenet(*run, cwd=tmp_path).stdout
