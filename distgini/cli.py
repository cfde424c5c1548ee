"""The command line. Each command is the `run` of its module, which is imported only if it is called."""

import inspect
import io
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Annotated, Any, NoReturn, get_type_hints

import typer
from pydantic.fields import FieldInfo

from distgini.commands.help_text import COMMANDS, EXAMPLES, PANEL_OF_OPTION
from distgini.core import console
from distgini.core.errors import CheckFailed, InputError, RunError, one_line
from distgini.core.version import __version__

_CONFIG_HELP = "A TOML file of options. Default: $DISTGINI_CONFIG, else distgini.toml."


def _run_function(command: str) -> Callable[[Any], object]:
    return import_module(f"distgini.commands.{command}").run


def _options_class(command: str) -> Any:
    """Return the class of a command's options, which is the type of its `run`'s one argument."""
    return next(iter(get_type_hints(_run_function(command)).values()))


@cache
def _every_option() -> set[str]:
    return {name for command in COMMANDS for name in _options_class(command).model_fields}


def resolve(command: str, config: str | None = None, **values_given: Any) -> Any:
    """Return a command's checked options. The command line wins over the settings file."""
    from distgini.options import settings_file

    kind = _options_class(command)
    stored = settings_file.read(config, _every_option) if kind.model_fields else {}
    values_given = {name: value for name, value in values_given.items() if value not in (None, [], ())}
    # A model on the command line sets aside the file's saved outputs, and the other way round.
    if "probabilities" in values_given or "predictions" in values_given:
        stored |= dict.fromkeys(("model", "inputs", "prompt", "base_url", "probabilities", "predictions"))
    elif "model" in values_given:
        stored |= dict.fromkeys(("probabilities", "predictions", "output_columns"))
        stored |= dict.fromkeys(("embeddings", "train_embeddings"))
    # Likewise, a threshold and a column of predictions set each other aside.
    if "threshold" in values_given or "model" in values_given:
        stored["prediction_column"] = None
    if values_given.get("prediction_column", "none") != "none":
        stored["threshold"] = None
    for_this_command = {name: value for name, value in stored.items() if name in kind.model_fields}
    return kind.from_values(for_this_command | values_given)


def _checked_options(command: str, given: dict[str, Any]) -> Any:
    """Call `resolve`. If `check` refuses its options, its JUnit report says so."""
    try:
        return resolve(command, **given)
    except InputError as error:
        if command == "check":
            from distgini.workflows.check import report_refused_options

            report_refused_options(given, error)
        raise


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Describe an option to Typer. Its value arrives as text or None, and the options class checks it."""
    from distgini.options import base, values

    flag, description = base.flag(name), str(field.description)
    kind: Any = str | None
    if field.annotation in (bool, bool | None):
        kind = bool | None
        if not name.startswith("no_"):
            flag += f"/--no-{flag.removeprefix('--')}"
    elif values.REPEATS in field.metadata:
        kind = list[str] | None
        description += " May repeat."
    # The help shows a default only if it is a value, and not empty, zero or that of a switch.
    if field.default and field.default is not True and not field.is_required():
        defaults = field.default if isinstance(field.default, tuple) else (field.default,)
        description += f" Default: {', '.join(str(value).removesuffix('.0') for value in defaults)}."
    panel = PANEL_OF_OPTION[name]
    option = typer.Option(
        flag, metavar=field.title or None, help=description, show_default=False, rich_help_panel=panel
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


def _fail(message: str, status: int) -> NoReturn:
    console.say(message)
    raise typer.Exit(status)


def _explain_exit(error: SystemExit) -> str:
    """Say where a model's code has tried to end the program."""
    frames = traceback.extract_tb(error.__traceback__)
    # `parse_args` exits from within argparse, but the line to change is the one that called it.
    caller = next(frame for frame in reversed(frames) if os.path.basename(frame.filename) != "argparse.py")
    return (
        f"{caller.filename}, line {caller.lineno}, exits the program, so the run could not finish. "
        'Put code that exits or reads the command line under `if __name__ == "__main__":`.'
    )


def _command(command: str) -> Callable[..., None]:
    """Return the function that Typer calls for a command, with a parameter for each of its options."""

    def run(**options: Any) -> None:
        try:
            _run_function(command)(_checked_options(command, options))
        except InputError as error:
            _fail(f"Error: {error}", 2)
        except CheckFailed:
            raise typer.Exit(3) from None
        except RunError as error:
            _fail(f"Error: {error}", 1)
        except (OSError, MemoryError) as error:
            _fail(f"Error: {one_line(error)}", 1)
        except KeyboardInterrupt:
            _fail("Interrupted. The same command resumes the run.", 130)
        except SystemExit as error:  # only a user's own code raises this, and its status may even be 0
            _fail(f"Error: {_explain_exit(error)}", 1)

    fields = dict(_options_class(command).model_fields)
    if fields:
        fields["config"] = FieldInfo(default=None, title="PATH", description=_CONFIG_HELP)
    in_panel_order = sorted(fields, key=list(PANEL_OF_OPTION).index)
    parameters = [_parameter(name, fields[name]) for name in in_panel_order]
    # Typer finds a command's options by inspecting its function, so `run` is given their signature.
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _show_version(asked: bool) -> None:
    if asked:
        print(f"distgini {__version__}")
        raise typer.Exit


def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass  # Typer reads the options that come before any command from this signature


def app_for(arguments: Sequence[str]) -> typer.Typer:
    """Build the program. Only the command that the arguments call gets its options, which saves imports."""
    app = typer.Typer(
        help="Which test inputs to label first to find a classifier's mistakes.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_common)
    called = next((word for word in arguments if not word.startswith("-")), None)
    for name, description in COMMANDS.items():
        example = f"distgini {name} {EXAMPLES[name]}".strip()
        register = app.command(name, help=f"{description}\n\nExample: {example}", short_help=description)
        register(_command(name) if name == called else lambda: None)
    return app


def main(command: str | None = None) -> None:
    """Run the command line. The scripts in jobs/ name their command."""
    # Treat a request to terminate like Ctrl-C, so that the run ends in the same orderly way.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale cannot encode ×, … or users' ids
        sys.stdout.reconfigure(errors="backslashreplace")
    # Workers do the arithmetic. A pool of BLAS threads here would only take their cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = [command, *sys.argv[1:]] if command else sys.argv[1:]
    if arguments[:1] == ["check"]:  # so that no earlier JUnit file survives a wrong flag or a kill
        import_module("distgini.commands.check").void_earlier_report(arguments[1:], _every_option)
    app_for(arguments)(arguments, prog_name="distgini")
