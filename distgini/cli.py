"""The command line. A command is its settings and the workflow of its name, loaded only when it runs."""

import inspect
import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from pydantic.fields import FieldInfo

from distgini import __version__, console, settings
from distgini.errors import InputError, RunError, gist

COMMANDS: dict[str, tuple[type[settings.Settings], str]] = {
    "prioritize": (settings.Prioritize, "Rank a pool: which rows to label first."),
    "nightly": (settings.Nightly, "Rank a changing pool again, inferring only what is new."),
    "export": (settings.Export, "Write a run's queue as images, or as Label Studio tasks."),
    "attack": (settings.Attack, "Make adversarial rows that fool a model."),
    "retrain": (settings.Retrain, "Measure what training on a ranking's first rows gains."),
    "train": (settings.Train, "Train one of the paper's models."),
    "reproduce": (settings.Reproduce, "Produce the paper's tables and curves for one subject."),
    "methods": (settings.Settings, "List the methods and what each needs."),
    "layers": (settings.Layers, "List a model's layers, and which of them count as neurons."),
    "demo": (settings.Demo, "Train a small model on MNIST and find its mistakes."),
}
_FIRST = (
    "model",
    "inputs",
    "probabilities",
    "run",
    "dataset",
    "architecture",
    "out",
    "method",
    "attack",
    "train",
)
_PANELS: dict[str, type[settings.Settings]] = {"Model": settings.OfModel, "Ray": settings.OnRay}

app = typer.Typer(
    help="Which test inputs to label first to find a classifier's mistakes.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"distgini {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Every value arrives as text, or as None if it was not given: the settings parse and check it."""
    switch, repeats, flag = field.annotation is bool, settings.REPEATS in field.metadata, settings.flag(name)
    shown = field.default if isinstance(field.default, tuple) else (field.default,)
    default = (
        ""
        if field.is_required() or not field.default
        else ", ".join(str(v).removesuffix(".0") for v in shown)
    )
    option = typer.Option(
        f"{flag}/--no-{flag[2:]}" if switch else flag,
        metavar=field.title or None,
        help=f"{field.description}{' May repeat.' * repeats}{f' Default: {default}.' * bool(default)}",
        show_default=False,
        rich_help_panel=next(
            (title for title, kind in _PANELS.items() if name in kind.model_fields.keys() - _FIRST), None
        ),
    )
    kind: Any = bool | None if switch else list[str] | None if repeats else str | None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


def resolve(command: str, config: str | None = None, **given: Any) -> settings.Settings:
    """A command's settings: the command line's over the file's."""
    from distgini import settings_file

    kind = COMMANDS[command][0]
    known = {name for other, _ in COMMANDS.values() for name in other.model_fields}
    stored = settings_file.read(config, known) if kind.model_fields else {}
    given = {name: value for name, value in given.items() if value not in (None, [], ())}
    displaced = (
        ("model", "inputs") if "probabilities" in given else ("probabilities",) if "model" in given else ()
    )
    return kind.of(
        {name: stored[name] for name in kind.model_fields if name in stored and name not in displaced} | given
    )


def _command(command: str) -> Callable[..., None]:
    def run(**options: Any) -> None:
        try:
            checked = resolve(command, **options)
            import_module(f"distgini.workflows.{command}").run(checked)
        except InputError as error:
            _fail(f"Error: {error}", 2)
        except RunError as error:
            _fail(f"Error: {error}", 1)
        except (OSError, MemoryError) as error:
            _fail(f"Error: {gist(error)}", 1)
        except KeyboardInterrupt:
            _fail("Interrupted. The same command resumes the run.", 130)

    fields = COMMANDS[command][0].model_fields
    fields = {name: fields[name] for name in _FIRST if name in fields} | fields
    if fields:
        about = "A TOML file of options. Default: $DISTGINI_CONFIG, else distgini.toml."
        fields["config"] = settings.option(None, "PATH", about)
    parameters = [_parameter(name, field) for name, field in fields.items()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _fail(message: str, status: int) -> NoReturn:
    console.say(message)
    raise typer.Exit(status)


for _name, (_, _about) in COMMANDS.items():
    app.command(_name, help=_about)(_command(_name))


def main(command: str | None = None) -> None:
    """Run the command line. The scripts in jobs/ name their command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Workers do the arithmetic. A pool of BLAS threads here would only take their cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app([command, *sys.argv[1:]] if command else None, prog_name="distgini")
