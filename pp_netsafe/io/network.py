"""Read a pandapower net from pandapower's, MATPOWER's or OpenDSS's files."""

import io
import json
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs
from pandapower.toolbox import pp_elements

from pp_netsafe.errors import InputError
from pp_netsafe.io import files, matpower, opendss
from pp_netsafe.io.net_sheets import element_table

MAX_BYTES = 250 * files.MB

_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_CASE_READERS = {".m": matpower.read_m, ".mat": matpower.read_mat}


def read_network(path: files.FilePath) -> pp.pandapowerNet:
    """Return the net in a pandapower .json or .xlsx, a MATPOWER .m or .mat, or an OpenDSS master.

    MATPOWER's bus n gets the index n − 1, as in pandapower's `from_mpc`, and the net's
    admittances are checked against the case's. A pickle is refused, because loading one runs
    whatever code it holds.

    An OpenDSS master file ends in .dss or .txt, and needs the extra `opendss`. Its net has only the
    phases that exist, and is solved by `run_distflow_3ph`, but not by `runpp`. A warning names what
    differs from OpenDSS, and `net.opendss["notes"]` keeps that.
    """
    file = files.existing_file(path, MAX_BYTES)
    suffix = file.suffix.lower()
    if suffix in _PICKLE_SUFFIXES or re.match(rb"\x80[\x02-\x05]", files.first_bytes(file)):
        raise InputError(
            f"{file} is a pickle, which can run any code when it is loaded. If you trust it, "
            "convert it: pandapower.to_json(pandapower.from_pickle(path), 'net.json')."
        )
    if suffix in opendss.SUFFIXES:
        return opendss.read_script(file)
    readers = {".json": _from_json, ".xlsx": _from_excel}
    if suffix not in readers | _CASE_READERS:
        raise InputError(
            f"{file} is not named as a network file. Give pandapower's .json or .xlsx, "
            "MATPOWER's .m or .mat, or OpenDSS's .dss."
        )
    with _converter_errors(file):
        case = _CASE_READERS[suffix](file) if suffix in _CASE_READERS else None
        net = matpower.to_net(case, file) if case else readers[suffix](file)
    if case and (warning := matpower.charging_warning(case, file)):
        files.warn(warning)
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.get("bus"), pd.DataFrame):
        raise _not_a_net(file, "to_json")
    if net.bus.empty:
        raise InputError(f"{file} holds a net without buses. Check that it is the right file.")
    if suffix in (".json", ".m") and files.detect_encoding(file) is None:
        names = (str(name) for table in ("bus", "load") for name in net[table]["name"])
        if doubtful := next((name for name in names if not name.isascii()), None):
            files.warn(f"{file} is not UTF-8. If the name {doubtful!r} is wrong, save it as UTF-8.")
    return net


@contextmanager
def _converter_errors(file: Path) -> Iterator[None]:
    """Hide the converters' remarks on their own internals, and name the file if they fail."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # pandapower raises every type, UserWarning included
        raise InputError(
            f"{file} cannot be loaded by pandapower {pp.__version__} "
            f"({type(error).__name__}: {str(error)[:300]}). Save it again from its source."
        ) from error
    finally:
        logging.disable(disabled)


def _not_a_net(file: Path, writer: str) -> InputError:
    return InputError(f"{file} is not a pandapower net. Write one with pandapower.{writer}.")


def _from_json(file: Path) -> pp.pandapowerNet:
    text = re.sub(r"\A\s*```\w*|```\s*\Z", "", files.read_text(file))
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}, line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}, at "
            f"{text[max(error.pos - 10, 0) : error.pos + 20]!r}. Correct it, and save it as UTF-8."
        ) from None
    # pandapower 1 wrote plain tables, and kept the version among its "parameters".
    is_net = isinstance(content, dict) and (
        content.get("_class") == "pandapowerNet"
        or ({"bus", "line"} <= content.keys() and bool({"version", "parameters"} & content.keys()))
    )
    if not is_net:
        raise _not_a_net(file, "to_json")
    return pp.from_json_string(text, convert=True)


def _from_excel(file: Path) -> pp.pandapowerNet:
    if not files.is_workbook(file):
        raise InputError(f"{file} is not an .xlsx workbook. Write one with pandapower.to_excel.")
    with files.workbook_errors(file):
        book = pd.ExcelFile(io.BytesIO(file.read_bytes()), engine="openpyxl")
    if not {"bus", "parameters"} <= set(book.sheet_names):
        raise _not_a_net(file, "to_excel")
    # pandapower.from_excel would take a title for the header, and an empty row for an element.
    empty, tables = pp.create_empty_network(), {}
    for name in book.sheet_names:
        if name in pp_elements() and isinstance(empty.get(name), pd.DataFrame):
            raw = book.parse(name, header=None, dtype=object)
            tables[name] = element_table(raw, empty[name].dtypes, f"{file}, sheet {name!r}")
        else:
            tables[name] = book.parse(name, index_col=0)
    net = from_dict_of_dfs(tables)
    pp.convert_format(net)
    return net
