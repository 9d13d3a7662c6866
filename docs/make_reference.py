"""Write reference.md from the docstrings of the installed package."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import funnystrom as fn
import funnystrom.sklearn

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """\
# Reference

Written from the docstrings by `make reference`. The examples assume `import numpy as np` and
`import funnystrom as fn`.
"""
# These are instances, whose docstrings are those of their classes.
CONSTANTS = {
    "fn.sqrt": "The function √x. It is operator monotone. `np.sqrt` is taken for it.",
    "fn.entropy": "The function −x·log x, which is 0 at 0. For a matrix of trace 1,\n"
    "its trace is the von Neumann entropy, whose exponential is the Vendi score.",
    "fn.log1p": "The function log(1 + x). It is operator monotone. `np.log1p` is taken for it.",
}
TABLES = {"Parameters", "Attributes"}
LISTS = {"Returns", "Yields", "Raises", "Warns", "See Also"}


def public(owner: object = fn, prefix: str = "fn") -> Iterator[tuple[str, object]]:
    """Every public name and its object, with each module or class followed by its members."""
    if isinstance(owner, ModuleType):
        members = {name: getattr(owner, name) for name in sorted(owner.__all__, key=str.lower)}
        members |= {"sklearn": funnystrom.sklearn} if owner is fn else {}
    elif isinstance(owner, type):
        members = {
            name: member
            for base in reversed(owner.__mro__)
            if base.__module__.startswith("funnystrom")
            for name, member in vars(base).items()
            if name[0] != "_"
            and not name.startswith("set_")
            and (inspect.isfunction(member) or isinstance(member, property))
        }
    else:
        return
    for name, member in sorted(members.items(), key=lambda item: inspect.ismodule(item[1])):
        yield f"{prefix}.{name}", member
        yield from public(member, f"{prefix}.{name}")


def docstring(name: str, member: object) -> str:
    return CONSTANTS.get(name) or inspect.cleandoc(member.__doc__ or "")


def signature(name: str, member: object) -> str | None:
    """How to call it, without annotations. Results, which users never construct, have none."""
    if not inspect.isfunction(member) and not (
        isinstance(member, type) and "Parameters\n" in docstring(name, member)
    ):
        return None
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self" and parameter.name[0] != "_"
    ]
    if isinstance(member, type) and not member.__init__.__module__.startswith("funnystrom"):
        # Another library's signature changes with its releases, so only what we document is shown.
        parameters = [each for each in parameters if f"\n{each.name} :" in docstring(name, member)]
    call = re.sub(r"<class 'numpy\.(\w+)'>", r"np.\1", name + str(inspect.Signature(parameters)))
    return textwrap.fill(call, 96, subsequent_indent="    ", break_on_hyphens=False)


def markdown(doc: str) -> Iterator[str]:
    """The paragraphs of a numpydoc docstring."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc.replace("``", "`"), flags=re.M)
    yield summary.strip()
    for title, body in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title in TABLES:
            rows = [
                [f"`{name}`", kind.replace("|", r"\|"), text.replace("|", r"\|")]
                for name, kind, text in entries(body)
            ]
            rows[:0] = [[title.removesuffix("s"), "Type", "Meaning"], ["---"] * 3]
            yield "\n".join(f"| {' | '.join(row)} |" for row in rows)
        elif title in LISTS:
            items = [
                f"`{name}`" + f" ({kind})" * bool(kind) + f": {text}" * bool(text)
                for name, kind, text in entries(body)
            ]
            yield f"**{title}** " + "\n".join(items)
        elif title == "Examples":
            yield f"```pycon\n{body}\n```"
        else:
            yield f"**{title}** {body}"


def entries(body: str) -> Iterator[tuple[str, str, str]]:
    """The name, the type and the description of each entry in a section."""
    for entry in re.split(r"\n+(?=\S)", body):
        head, _, text = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        yield name, kind, " ".join(text.split())


def render() -> str:
    members = dict(public())
    index, parts = ["| Name | What it is |", "| --- | --- |"], []
    for name, member in members.items():
        doc = docstring(name, member)
        if (depth := name.count(".")) == 1:
            summary = re.split(r"(?<=\.)\s", doc)[0].replace("\n", " ").replace("|", r"\|")
            index.append(f"| [`{name}`](#{name.replace('.', '').lower()}) | {summary} |")
        parts.append(f"{'#' * (depth + 1)} `{name}`")
        in_class = isinstance(members.get(name.rpartition(".")[0]), type)
        if call := signature(name.rpartition(".")[2] if in_class else name, member):
            parts.append(f"```text\n{call}\n```")
        parts += markdown(doc)
    return "\n\n".join([INTRODUCTION.strip(), "\n".join(index), *filter(None, parts)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
