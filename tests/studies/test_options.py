import ast
import inspect
import re
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import nmpc_orc
from nmpc_orc.studies.session import open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Group, Options

FUNCTIONS = [name for name in nmpc_orc.__all__ if inspect.isfunction(getattr(nmpc_orc, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_public_argument_is_documented(name):
    function = getattr(nmpc_orc, name)
    for argument in inspect.signature(function).parameters:
        assert re.search(rf"(?m)^ +{argument}: \w|`{argument}`", function.__doc__), argument


def test_a_new_option_is_fingerprinted_without_being_listed(tmp_path):
    @dataclass(frozen=True)
    class MoreOptions(Options):
        altitude_m: float = field(default=0.0, metadata={"group": Group.CONDITIONS})

    def fingerprint(**given):
        definitions = Definitions(["steady"], [], MoreOptions(**given))
        with open_session("benchmark", definitions, [definitions.case(0)], {}) as session:
            return session.study.fingerprint

    assert fingerprint(altitude_m=2000) != fingerprint()
    assert fingerprint(jobs=1, out=tmp_path, preview="none", plant="ethanol") == fingerprint()


@pytest.mark.parametrize(
    ("keywords", "flags", "in_python", "on_the_command_line"),
    [
        ({"preview": "perfct"}, "--preview perfct", "preview: unknown", "--preview: unknown"),
        ({"horizon_s": -1}, "--horizon -1", "horizon_s should", "--horizon should"),
        ({"overrides": {"gian": 1}}, "--set gian=1", "overrides: unknown", "--set: unknown"),
        ({"log_options": {"start_s": 5}}, "--start 5", "log_options['start_s']: only", "--start: only"),
    ],
)
def test_errors_are_in_the_callers_own_terms(cli, keywords, flags, in_python, on_the_command_line):
    with pytest.raises(nmpc_orc.InputError) as caught:
        nmpc_orc.compare("steady", **keywords)
    assert str(caught.value).startswith(in_python) and "--" not in str(caught.value)
    assert cli("compare", "steady", *flags.split()).stderr.startswith(f"Error: {on_the_command_line}")


def test_no_message_below_the_command_line_spells_out_a_flag():
    for path in Path(nmpc_orc.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [
            str(node.value)
            for node in ast.walk(tree)
            if isinstance(node, ast.Constant) and node not in docstrings
        ]
        assert path.parent.name == "cli" or not re.findall(r"(?<!\S)--(?!version)[a-z]", " ".join(texts)), (
            path
        )


def test_a_keyword_that_a_command_does_not_take_is_refused():
    with pytest.raises(TypeError, match="no argument 'solver'"):
        nmpc_orc.optimize("steady", solver="rti")
