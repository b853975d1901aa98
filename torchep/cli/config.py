"""Configuration files: YAML in, plain values out, and back."""

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import PurePath
from typing import Any

import yaml
from jsonargparse import Namespace

from torchep.files.atomic import write_text
from torchep.files.text import StrPath, file_size, read_text

MAX_CONFIG_BYTES = 2**20
MAX_CONFIG_VALUES = 100_000  # with aliases expanded
MAX_CONFIG_DEPTH = 16

# YAML 1.2's numbers. In PyYAML's version 1.1, 1e-3 is text, 010 is 8 and 8:12 is 492.
_NUMBERS = {
    "tag:yaml.org,2002:int": r"[-+]?[0-9]+(_[0-9]+)*",
    "tag:yaml.org,2002:float": (
        r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)"
    ),
}
_KEPT = ("bool", "null", "merge")
_PLAIN_VALUE = re.compile(
    "(?!0[0-9])({}|[Tt]rue|[Ff]alse|TRUE|FALSE)".format("|".join(_NUMBERS.values()))
)
_TEXT_KEYS = ("name", "label")


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        letter: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(_KEPT)]
        for letter, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_decimal(self, node: Any) -> int:
        return int(self.construct_scalar(node))

    def fetch_flow_collection_start(self, kind: Any) -> None:
        # The scanner's time grows with the square of the depth.
        if self.flow_level > MAX_CONFIG_DEPTH:
            raise ValueError(f"line {self.line + 1}: the limit is {MAX_CONFIG_DEPTH} brackets deep")
        super().fetch_flow_collection_start(kind)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that either version of YAML would read as something else."""


for _tag, _pattern in _NUMBERS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(_tag, re.compile(f"(?:{_pattern})$"), list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def read_config(path: StrPath) -> dict[str, Any]:
    """Return the options in a YAML file, with the dashes of their names as underscores."""
    file_size(path, MAX_CONFIG_BYTES)
    text = read_text(path)
    try:
        values = _load(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not isinstance(values, dict):
        found = "an empty file" if values is None else f"{values!r:.60}"
        raise ValueError(f"{path}: expected lines of the form 'key: value', got {found}")
    return {str(key).replace("-", "_"): value for key, value in values.items()}


def parse_yaml(text: str) -> Any:
    """Return the numbers, text, lists and mappings in `text`, or raise ValueError."""
    value = _load(text)
    return unquote(value) if isinstance(value, dict | list) else value


def unquote(value: Any) -> Any:
    """Return quoted numbers and truth values as if they had no quotes, but for names and labels."""
    if isinstance(value, dict):
        return {key: item if key in _TEXT_KEYS else unquote(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unquote(item) for item in value]
    # A leading zero, as in a pattern of bits, is a reason to quote.
    is_plain = isinstance(value, str) and _PLAIN_VALUE.fullmatch(value.strip())
    return _load(value.strip()) if is_plain else value


def _load(text: str) -> Any:
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    # YAML allows tabs between the items of a line, but PyYAML does not.
    text = re.sub(r"(?<=\S)[ \t]+", lambda blank: blank[0].replace("\t", " "), text)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_tree(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        reason = ", ".join(filter(None, (error.context, error.problem)))
        raise ValueError(f"line {line}: not valid YAML: {reason}") from None
    except (yaml.YAMLError, RecursionError, KeyError, IndexError, OverflowError) as error:
        raise ValueError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _check_tree(root: yaml.Node) -> None:
    """Refuse repeated keys, types beyond JSON's, and aliases that blow a small file up."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        seen += 1
        where = f"line {node.start_mark.line + 1}"
        if seen + len(pending) > MAX_CONFIG_VALUES or depth > MAX_CONFIG_DEPTH:
            raise ValueError(
                f"{where}: the limit is {MAX_CONFIG_VALUES:,} values, {MAX_CONFIG_DEPTH} deep"
            )
        if node.tag.rpartition(":")[2] not in (*_KEPT, "int", "float", "str", "seq", "map"):
            raise ValueError(f"{where}: expected a plain value, got the tag {node.tag}")
        if isinstance(node, yaml.SequenceNode):
            _check_commas(node)
            pending += [(child, depth + 1) for child in node.value]
        elif isinstance(node, yaml.MappingNode):
            names = set()
            for key, child in node.value:
                where = f"line {key.start_mark.line + 1}"
                if not isinstance(key.value, str) or not key.tag.endswith((":str", ":merge")):
                    raise ValueError(f"{where}: a key must be a name")
                if (name := key.value.replace("-", "_")) in names:
                    raise ValueError(f"{where}: the key {key.value!r} appears twice")
                names.add(name)
                pending.append((child, depth + 1))


def _check_commas(node: yaml.SequenceNode) -> None:
    """Refuse [8,5, 9], whose first comma is likely a decimal one; [8,5,9] is plain enough."""
    pairs = list(pairwise(node.value))
    tight = [(a, b) for a, b in pairs if b.start_mark.index == a.end_mark.index + 1]
    for a, b in tight if len(tight) < len(pairs) else ():
        if a.tag == b.tag == "tag:yaml.org,2002:int" and b.value.isdigit():
            raise ValueError(
                f"line {a.start_mark.line + 1}: '{a.value},{b.value}' could be one number or two; "
                "write a decimal point, or a space after the comma"
            )


def save_config(options: Namespace | Mapping[str, Any], path: StrPath) -> None:
    """Write the resolved options as a file that `--config` takes."""
    text = yaml.dump(
        _plain(options),
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=False,
    )
    write_text(path, text)


def _plain(value: Any) -> Any:
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value
