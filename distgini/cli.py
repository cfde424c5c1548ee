"""The command line. Each command is the `run` of its module, which is imported only if it is called."""

import inspect
import os
import signal
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Annotated, Any, NoReturn, get_type_hints

import typer
from pydantic.fields import FieldInfo

from distgini.core import console
from distgini.core.errors import InputError, RunError, one_line
from distgini.core.version import __version__

COMMANDS = {
    "prioritize": "Rank a pool: which rows to label first.",
    "nightly": "Rank a changing pool again, inferring only what is new.",
    "label": "Label a run's queue in the browser, while it learns from your labels.",
    "inspect": "Show how the files of a run would be read, without running it.",
    "doctor": "Check a machine or a cluster: versions, GPUs and paths.",
    "export": "Write a run's queue as images, or as Label Studio tasks.",
    "attack": "Make adversarial rows that fool a model.",
    "retrain": "Measure what training on a ranking's first rows gains.",
    "train": "Train one of the paper's models.",
    "reproduce": "Produce the paper's tables and curves for one subject.",
    "methods": "List the methods and what each needs.",
    "layers": "List a model's layers, and which of them count as neurons.",
    "demo": "Train a small model on MNIST and find its mistakes.",
}
_FIRST = ("model", "inputs", "probabilities", "run", "dataset", "architecture", "out", "method", "train")
_CONFIG_HELP = "A TOML file of options. Default: $DISTGINI_CONFIG, else distgini.toml."


def _run_of(command: str) -> Callable[[Any], object]:
    return import_module(f"distgini.commands.{command}").run


def _options_of(command: str) -> Any:
    """The class of the one argument of its `run`."""
    return next(iter(get_type_hints(_run_of(command)).values()))


@cache
def _every_option() -> set[str]:
    return {name for command in COMMANDS for name in _options_of(command).model_fields}


def resolve(command: str, config: str | None = None, **given: Any) -> Any:
    """A command's options: the command line's over the file's."""
    from distgini.commands import config_file

    kind = _options_of(command)
    stored = config_file.read(config, _every_option) if kind.model_fields else {}
    given = {name: value for name, value in given.items() if value not in (None, [], ())}
    if "probabilities" in given:
        stored |= {"model": None, "inputs": None}
    elif "model" in given:
        stored |= dict.fromkeys(("probabilities", "output_columns", "embeddings", "train_embeddings"))
    return kind.of({name: value for name, value in stored.items() if name in kind.model_fields} | given)


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Every value arrives as text, or as None if it was not given: the options parse and check it."""
    from distgini.commands import options

    flag, about = options.flag(name), str(field.description)
    kind: Any = str | None
    if field.annotation in (bool, bool | None):
        flag, kind = f"{flag}/--no-{flag[2:]}", bool | None
    elif options.REPEATS in field.metadata:
        about, kind = f"{about} May repeat.", list[str] | None
    if field.default and field.default is not True and not field.is_required():
        values = field.default if isinstance(field.default, tuple) else (field.default,)
        about += f" Default: {', '.join(str(value).removesuffix('.0') for value in values)}."
    groups = {"Model": options.ModelOptions.model_fields, "Ray": options.RayOptions.model_fields}
    panel = next((title for title, names in groups.items() if name in names and name not in _FIRST), None)
    option = typer.Option(
        flag, metavar=field.title or None, help=about, show_default=False, rich_help_panel=panel
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


def _fail(message: str, status: int) -> NoReturn:
    console.say(message)
    raise typer.Exit(status)


def _command(command: str) -> Callable[..., None]:
    def run(**options: Any) -> None:
        try:
            _run_of(command)(resolve(command, **options))
        except InputError as error:
            _fail(f"Error: {error}", 2)
        except RunError as error:
            _fail(f"Error: {error}", 1)
        except (OSError, MemoryError) as error:
            _fail(f"Error: {one_line(error)}", 1)
        except KeyboardInterrupt:
            _fail("Interrupted. The same command resumes the run.", 130)

    fields = _options_of(command).model_fields
    fields = {name: fields[name] for name in _FIRST if name in fields} | fields
    if fields:
        fields["config"] = FieldInfo(default=None, title="PATH", description=_CONFIG_HELP)
    parameters = [_parameter(name, field) for name, field in fields.items()]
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
    pass


def app_for(arguments: Sequence[str]) -> typer.Typer:
    """The program, in which only the command that the arguments call has its options."""
    app = typer.Typer(
        help="Which test inputs to label first to find a classifier's mistakes.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_common)
    called = next((word for word in arguments if not word.startswith("-")), None)
    for name, about in COMMANDS.items():
        app.command(name, help=about)(_command(name) if name == called else lambda: None)
    return app


def main(command: str | None = None) -> None:
    """Run the command line. The scripts in jobs/ name their command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Workers do the arithmetic. A pool of BLAS threads here would only take their cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = [command, *sys.argv[1:]] if command else sys.argv[1:]
    app_for(arguments)(arguments, prog_name="distgini")
