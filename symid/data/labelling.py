"""The headers and units of the columns in use, and their agreement with a model's."""

import re
from collections.abc import Iterable, Mapping

from symid.data.columns.names import TIME, is_plain_header
from symid.data.columns.quantities import Conversion, IncomparableError, UnknownUnitError, conversion, is_zero_unsettled
from symid.data.columns.units import split_unit
from symid.data.record import Data
from symid.results.labels import Labels
from symid.results.verdict import Finding


class _UnitsNote(str):
    """A note that the numbers may not be in the model's units."""

    __slots__ = ()


def labelled(
    data: Data, found: Mapping[str, int], of_model: Mapping[str, str], first: tuple[str, Labels] | None
) -> tuple[Labels, dict[str, Conversion], list[str]]:
    """With the conversions asked for, and notes. Where the model states no unit, the `first` record's holds."""
    of_model = {name: it for name, it in of_model.items() if it}
    wanted = {**first[1].units, **of_model} if first else of_model
    units, headers, conversions = dict(wanted), {}, {}
    notes: list[str] = []
    for name, position in found.items():
        column, factor = data._columns[position], data._factors.get(name, 1.0)
        # Whoever scales a column knows its new unit, and symid does not.
        is_scaled, own = abs(factor) != 1, wanted.get(name, "")
        unit = "" if is_scaled else column.stated_unit or (_bracketed(column.header) if own else "")
        text = split_unit(column.header)[0] if unit or column.stated_unit else column.header
        if text and (factor != 1 or not is_plain_header(name, text)):
            headers[name] = text if factor == 1 else f"-{text}" if factor == -1 else f"{factor:g}*{column.header}"
        units[name] = unit or own
        owner = first[0] if first and name not in of_model else "the model"
        stated = f"{data.label}: {'time' if name == TIME else repr(name)} is in {unit}, but {owner} has it in {own}"
        try:
            change = conversion(unit, own)
        except (IncomparableError, UnknownUnitError) as error:
            cause = "which is another kind of unit" if isinstance(error, IncomparableError) else f"and {error}"
            remedy = f"spell both alike if they are the same, or scale the column, as in --column {name}=2*HEADER"
            notes.append(_UnitsNote(f"{stated}, {cause}. Check the column; {remedy}"))
            continue
        if is_zero_unsettled(unit, own):
            remedy = "Say in both whether zero is the atmosphere or a vacuum, as in barg, bara, kPa(g) or kPa(a)"
            notes.append(_UnitsNote(f"{stated}; both are taken as gauge pressures. {remedy}"))
        if change and data._options.convert_units:
            conversions[name], units[name] = change, own
            notes.append(f"{data.label}: converted '{name}' from {unit} to {own}")
        elif change:
            how = ", ".join(
                [f"times {change.factor:.6g}"] * (change.factor != 1)
                + [f"plus {change.offset:.6g}"] * bool(change.offset)
            )
            remedy = f"--convert-units converts it ({how})"
            notes.append(_UnitsNote(f"{stated}, so the numbers are not in the model's units. {remedy}"))
    return Labels({name: it for name, it in units.items() if it}, headers), conversions, notes


def _bracketed(header: str) -> str:
    """Return what stands where a unit would, as in `Flow [sccm]`, unless it is a phrase or a label such as `ch2`."""
    text = split_unit(header)[1]
    return text if re.fullmatch(r"[^\W\d]{2,}(\^-?\d)?|\S+[/*·]\S+", text) else ""


def about_units(notes: Iterable[str]) -> list[Finding]:
    """Return a doubt for each note that a column may not be in the model's unit."""
    return [Finding(it, "units") for it in dict.fromkeys(notes) if isinstance(it, _UnitsNote)]
