"""Running the jobs of a release, and what is recorded of each.

They use only the public interface, so the same code runs on a release and on today's source.
"""

import inspect
import json
import shlex
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
from click.testing import CliRunner

import jaxval
from jaxval import arrays, extend
from jaxval.cli import cli
from tests.release.releases import RELEASES

STORED = Path(__file__).parents[1] / "results" / "stored"
MOST_ROWS = 28  # of each table: all of a value set's states

JOBS = {job: command for release in RELEASES for job, command in release.jobs.items()}
SAVED = {job: folder for release in RELEASES for job, folder in release.saved.items()}
CHECKPOINTS = {job: folder for release in RELEASES for job, folder in release.checkpoints.items()}
# The members of the classes in `jaxval.extend` that the manual names.
_EXTENDED = {
    *("options", "sets_scale", "state_columns", "task_column", "slot_states", "task_columns", "encode_tasks"),
    *("encode_answers", "decode", "inspect", "refusals", "warnings", "unused_options", "response", "describe"),
    *("read", "answer_roles", "own_groups", "log_prob", "log_probs", "outcomes", "simulate", "predict", "own_value"),
    *("draw", "log_prob_at_random", "guess", "collapse"),
}
_ABOUT_THE_RUN = {"provenance", "versions", "seconds", "draws_checksum", "files", "rescued"}


def run(job, out, *more):
    """Run a job in a folder that holds the inputs. Gives the result that its command shows."""
    words = shlex.split(JOBS[job])
    with mock.patch(f"jaxval.cli.{words[0]}.show") as show:
        ran = CliRunner().invoke(cli, [*words, f"--out={out}", *more], catch_exceptions=False)
    assert ran.exit_code == 0, ran.stderr
    return show.call_args.args[0]


def members(result):
    """Each public member: its columns, its arguments, or else its type."""
    found = {}
    for name in dir(result):
        if name.startswith("_"):
            continue
        member = getattr(result, name)
        if isinstance(member, pd.DataFrame):
            found[name] = list(map(str, member.columns))
        elif inspect.ismethod(member):
            found[name] = list(inspect.signature(member).parameters)
        else:
            found[name] = [kind.__name__ for kind in (str, tuple, dict, float, int) if isinstance(member, kind)]
    return found


def table_record(table, rows=MOST_ROWS):
    """Columns, and the first rows as JSON holds them."""
    split = json.loads(table.iloc[:rows].to_json(orient="split", index=False, double_precision=9))
    return {"columns": split["columns"], "rows": split["data"]}


def read_table(path):
    states = dict.fromkeys(("state", "state_a", "state_b", "quantity"), str)
    return pd.read_csv(path, dtype=states, encoding="utf-8-sig")


def json_figures(content, depth=2):
    """By dotted key: a number, or None for anything else, of which only the key is kept."""
    figures = {}
    for key, value in content.items():
        figures[key] = value if isinstance(value, int | float) and key not in _ABOUT_THE_RUN else None
        if isinstance(value, dict) and depth > 1 and key not in _ABOUT_THE_RUN:
            figures |= {f"{key}.{inner}": each for inner, each in json_figures(value, depth - 1).items()}
    return figures


def folder_record(folder, rows=MOST_ROWS):
    record = {}
    for path in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if path.suffix == ".csv":
            record[name] = table_record(read_table(path), rows)
        else:
            record[name] = json_figures(json.loads(path.read_bytes())) if path.suffix == ".json" else {}
    return record


def gather_inputs(folder):
    """Put in one folder all that the jobs read."""
    for release in RELEASES:
        shutil.copytree(release.records / "inputs", folder, dirs_exist_ok=True)
    for stored in STORED.glob("fit-*"):
        shutil.copytree(stored, Path(folder, stored.name))


def takes_key(section, key):
    """Whether an analysis may have this key. Its table is empty, so nothing is ever fitted."""
    Path("empty.csv").write_text("")
    content = {"": {}, "tables": {"tto": "empty.csv"}}
    content.setdefault(section, {})[key] = "empty.csv" if section in ("", "tables") else ""
    lines = []
    for title, keys in content.items():
        lines += [f"[{title}]" if title else "", *(f'{name} = "{value}"' for name, value in keys.items())]
    Path("keys.toml").write_text("\n".join(lines))
    try:
        jaxval.run("keys.toml")
    except jaxval.InputError as error:
        return f'no key "{key}"' not in str(error)
    raise AssertionError("An empty table was fitted.")


def surface():
    """Every public function's arguments, and every command's flags with the words that they take."""
    public = {name: getattr(jaxval, name) for name in jaxval.__all__}
    for prefix, module in {"arrays": arrays, "extend": extend}.items():
        public |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name in extend.__all__:
        owner = getattr(extend, name)
        public |= {f"extend.{name}.{each}": getattr(owner, each) for each in sorted(_EXTENDED) if hasattr(owner, each)}
    functions = [name for name, each in public.items() if callable(each) and not name.endswith(("Error", "Warning"))]
    commands = {name: cli.get_command(None, name) for name in cli.list_commands(None)}
    return {
        "names": list(public),
        "arguments": {name: _arguments(public[name]) for name in functions},
        "flags": {
            name: [word for flag in each.params for word in _flag_words(flag)] for name, each in commands.items()
        },
    }


def _arguments(function):
    """Positional arguments are numbered, since their order is part of the promise."""
    parameters = inspect.signature(function).parameters.values()
    return [
        each.name if each.kind is each.KEYWORD_ONLY else f"{place}:{each.name}"
        for place, each in enumerate(parameters)
        if each.kind is not each.VAR_KEYWORD
    ]


def _flag_words(flag):
    choices = flag.metavar.strip("[]").split("|") if (flag.metavar or "").startswith("[") else []
    return [*flag.opts, *(f"{flag.opts[0]} {choice}" for choice in choices)]
