"""Join a page's JavaScript modules into one inline script.

The scripts are ordinary ES modules, so that Node and ESLint can read them. But report.html is a single file,
and the live page loads no script from anywhere. So each module becomes a function that returns its exports.
Only these two forms are understood, and ESLint allows no others:

    import { one, another } from "./relative/path.js";
    export function one() {}  // or `async function`, `class` or `const`
"""

import posixpath
import re
from functools import cache
from importlib.resources import files

_IMPORT = re.compile(r'^import (?P<names>\{[\w\s,]+\}) from "(?P<path>\.[^"]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?:async function|function|class|const) (?P<name>\w+)", re.MULTILINE)


@cache
def inline_script(entry: str) -> str:
    """Return the content of a <script type="module"> that runs a module and all that it imports.

    `entry` is the module's path within the distgini package, such as "report/page/offline.js".
    """
    definitions: dict[str, str] = {}
    _define(entry, definitions)
    return "\n".join(["const modules = {};", *definitions.values()])


def _define(path: str, definitions: dict[str, str]) -> None:
    """Add a module's code to `definitions`, under its path and after the modules that it imports."""
    if path in definitions:
        return
    source = files("distgini").joinpath(path).read_text(encoding="utf-8")

    for statement in _IMPORT.finditer(source):
        imported = posixpath.normpath(posixpath.join(posixpath.dirname(path), statement["path"]))
        _define(imported, definitions)
        source = source.replace(statement[0], f'const {statement["names"]} = modules["{imported}"];')

    exported = ", ".join(statement["name"] for statement in _EXPORT.finditer(source))
    body = _EXPORT.sub(lambda statement: statement[0].removeprefix("export "), source)
    definitions[path] = f'modules["{path}"] = (() => {{\n{body}\nreturn {{ {exported} }};\n}})();\n'
