"""The examples and links in README.md and docs/ work. A new page is found by itself.

A page's blocks are taken in order, in a folder that holds only copies of examples/, jobs/ and analysis/.

python       Runs, sharing its names with the page's earlier blocks. Keep it to a second or two.
toml         Is validated as a job file, if it has the key `model`.
sh, console  `cat > FILE <<'END'` writes its file. Each `mpimc` command is validated, and if it is cheap it
             also runs, on one rank whatever its launcher. Other commands are ignored, as are the lines
             of a console block that do not start with `$ `.
others       Are ignored. Use `text` for output and for synopses.

A block whose first line is a comment with just a file name, as in `# mine.py`, is also saved as that file.
`<!-- not run -->` on the line before a block leaves it compiled or validated, but not run.

Cheap is: `run` and `resume` with --particles and --iterations that come to at most 5e6 particle steps,
`exact` and `scan` up to 8 sites, `report`, and `check` outside examples/, which test_examples.py checks. A
command that reads a missing file, or has a $variable, has only the names of its flags checked.
"""

import glob
import math
import os
import re
import shlex
import shutil
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import pytest
from in_process import cli

import mpimc
from mpimc.cli import arguments, jobs, scans
from mpimc.errors import InputError
from mpimc.settings import Settings

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]
MOST_STEPS, MOST_SITES = 5e6, 8

FENCE = re.compile(r"^( *<!-- not run -->\s*\n)?( *)```(\w*).*\n((?s:.*?))^\2```$", re.MULTILINE)
HERE_DOCUMENT = re.compile(r"^cat *> *(\S+) *<< *'?(\w+)'?\n(.*?)^\2\n", re.MULTILINE | re.DOTALL)
WRAPPERS = re.compile(r"mpirun|mpiexec|srun|python[\d.]*|time|env|exec|do|then|if|while|until|!|\w+=.*")


class Block(NamedTuple):
    language: str
    code: str
    line: int
    runs: bool


def blocks(text):
    for found in FENCE.finditer(text):
        yield Block(found[3], textwrap.dedent(found[4]), text.count("\n", 0, found.start(4)), not found[1])


def commands(script):
    """The words after `mpimc` in each of a script's mpimc commands."""
    for line in script.replace("\\\n", " ").splitlines():
        if "mpimc" not in line:
            continue
        lexer = shlex.shlex(re.sub(r"\s\d?>+&? *\S+", "", line), posix=True, punctuation_chars=";&|")
        lexer.whitespace_split = True
        for command in re.split(r"(?:^|\0)[;&|]+(?:\0|$)", "\0".join(lexer)):
            words = command.split("\0")
            names = [word if "=" in word else os.path.basename(word) for word in words]
            if (
                "mpimc" in names
                and "pip" not in names
                and (names[0] == "mpimc" or WRAPPERS.fullmatch(names[0]))
            ):
                yield words[names.index("mpimc") + 1 :]


def is_cheap(words):
    """Raises InputError for a command that mpimc would refuse."""
    request = arguments.parse(words)
    if isinstance(request, str):
        return True
    if request.command == "resume" and not any("$" in word for word in words):
        Settings(output="any.h5", **{name: value for name, value in request.values.items() if name != "json"})
    files = [word for word in request.operands if "." in word]
    if any("$" in word for word in words) or not all(map(os.path.exists, files)):
        return False
    if request.command in ("report", "check"):
        return not any(name.startswith("examples/") for name in files)
    if request.command == "scan":
        points = scans.gather(request).points
        return all(isinstance(point.get("size"), int) and point["size"] <= MOST_SITES for point in points)
    if request.command == "resume":
        settings = {**mpimc.load(files[0]).settings, **request.values}
    else:
        job = jobs.gather(request)
        settings = job.settings
        if request.command == "exact":
            return math.prod(map(float, job.options.get("size", "inf").split("x"))) <= MOST_SITES
    steps = math.prod(float(settings.get(name) or math.inf) for name in ("particles", "iterations"))
    return steps * settings.get("runs", 1) <= MOST_STEPS


def follow_script(script, runs):
    parts = HERE_DOCUMENT.split(script)  # script, name, marker, contents, script, ...
    for start in range(0, len(parts), 4):
        for typed in commands(parts[start]):
            words = [name for word in typed for name in sorted(glob.glob(word)) or [word]]
            if is_cheap(words) and runs:
                outcome = cli(shlex.join(words))
                assert outcome.status == 0, f"mpimc {shlex.join(words)}\n{outcome.err}"
        if start + 1 < len(parts):
            Path(parts[start + 1]).write_text(parts[start + 3], encoding="utf-8")


def follow(text, page):
    names = {"__name__": "__main__"}
    for language, code, line, runs in blocks(text):
        try:
            if saved := re.match(r"# ([\w-]+\.\w+)\n", code):
                Path(saved[1]).write_text(code, encoding="utf-8")
            if language == "python":
                compiled = compile("\n" * line + code, page, "exec")
                if runs:
                    exec(compiled, names)
            elif language == "toml" and "model" in tomllib.loads(code):
                Path("this block.toml").write_text(code, encoding="utf-8")
                is_cheap(["run", "this block.toml"])
            elif language == "console":
                follow_script("\n".join(re.findall(r"^\$ ((?:.*\\\n)*.*)", code, re.MULTILINE)), runs)
            elif language in ("sh", "bash", "shell"):
                follow_script(code, runs)
        except Exception as problem:
            problem.add_note(f"in the block at {page}:{line}")
            raise


def broken_links(page):
    prose = re.sub(r"`[^`\n]+`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"(?:\]\(|^\[[^]]+\]: +|(?:src|href)=\")([^)\s\"]+)", prose, re.MULTILINE):
        parts = urlsplit(link)
        target = page.parent / unquote(parts.path) if parts.path else page
        if parts.scheme:
            continue
        if not target.exists() or (
            parts.fragment and target.suffix == ".md" and unquote(parts.fragment) not in anchors(target)
        ):
            yield link


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_work(page):
    for folder in ("examples", "jobs", "analysis"):
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("*.h5*"))
    follow((ROOT / page).read_text(encoding="utf-8"), str(ROOT / page))


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_resolve(page):
    assert list(broken_links(ROOT / page)) == []


@pytest.mark.parametrize(
    "block",
    [
        "sh\nmpirun -n 2 .venv/bin/mpimc run ising2d --size 48 \\\n  --particles 1e9 --method papr",
        "sh\npip install mpimc && A=1 python -m mpimc run potts --size 1 > out.txt  # it's too small",
        "sh\nfor m in 4 8; do mpimc run ising2d --sise $m; done",
        "sh\ncat > a.toml <<'END'\nmodel = 'tfim'\nEND\nmpimc exact a.toml",
        "console\n$ mpimc resume absent.h5 --walltime soon\ndone",
        "toml\nmodel = 'ising2d'\nsize = 4\npartciles = 10",
        "python\nimport mpimc\nmpimc.model('ising')",
    ],
)
def test_a_wrong_example_is_noticed(block):
    with pytest.raises(InputError):
        follow(f"Try this:\n\n```{block}\n```\n", "page.md")


def test_only_cheap_commands_run():
    run = "mpimc run ising2d --size 4 --iterations 10"
    cheap, dear = f"{run} --particles 100 --output cheap.h5", f"{run} --particles 1e6 --output dear.h5"
    follow(f"```sh\n{cheap}\n{dear}\n```\n<!-- not run -->\n```sh\n{cheap}\n```\n", "page.md")
    assert glob.glob("*.h5") == ["cheap.h5"]


def test_a_broken_link_is_noticed():
    page = Path("a.md")
    page.write_text("# One `two`\n[a](a.md#one-two) [b](b.md) [c](#three) `x[d](e)` [f](https://example.org)")
    assert list(broken_links(page)) == ["b.md", "#three"]


def test_the_citation_file_has_the_version():
    assert f"\nversion: {mpimc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
