"""`jaxemu fit --output` for independent runs: their outputs, their inputs and the call that fits them."""

import argparse
import re
import warnings

import jax
import numpy as np
import pandas

import jaxemu as je
from jaxemu._errors import InputError
from jaxemu._inputs.columns import find_column
from jaxemu._inputs.joint import Inputs
from jaxemu._inputs.marginals import InputLaw
from jaxemu._model.emulator import Emulator
from jaxemu._staging import progress

from ._roles import guess_inputs
from ._tables import DataFile, listed

_NUMBERED = re.compile(r"(.*?)((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
_LEAST_CURVE, _MOST_SEPARATE = 6, 24


def fit_runs(options: argparse.Namespace) -> tuple[Emulator, list[str]]:
    if options.log and (options.curve or options.method not in (None, "hetgp")):
        other = "--curve" if options.curve else f"--method {options.method}"
        raise InputError(
            f"--log does not go with {other}; leave it out, since the default tries the logarithm itself"
        )
    laws = None if options.laws is None else je.io.read_laws(options.laws)
    table = DataFile.read(options)
    outputs = table.select(options.output)
    y = table.numbers(outputs, missing=True)
    if options.log:
        for column, values in zip(outputs, y.T, strict=True):
            table.refuse(values <= 0, column, "--log needs positive outputs")
    times = _times([table.names[j] for j in outputs], y, options)
    if times is not None:
        order = np.argsort(times)
        times, outputs, y = times[order], [outputs[i] for i in order], y[:, order]
    worked = np.isnan(y).sum(axis=1) < (1 if times is None else len(times))
    if worked.sum() < 2:
        raise InputError(
            f"{table.path} has {worked.sum()} row(s) with a value of {options.output}; fill in the simulator's results"
        )
    x, remarks = read_inputs(table, options, laws, outputs, worked)
    names = [table.names[j] for j in outputs]
    if times is not None:
        remarks.insert(
            0, f"Output: a curve from {times[0]:g} to {times[-1]:g}, in columns {names[0]} to {names[-1]}"
        )
    elif len(names) > 1:
        remarks.insert(0, f"Outputs: {listed(names)}")
    if not worked.all():
        remarks.append(
            f"Failed runs, left out: {(~worked).sum()}, in line(s) {listed(table.lines[~worked], 8)}"
        )

    progress.step("fitting")
    values = pandas.DataFrame(y, columns=names) if len(names) > 1 else pandas.Series(y[:, 0], name=names[0])
    if options.log and laws is None:  # Programs rely on this model's variances being those of the logarithm.
        return je.fit_hetgp(x, values, transform="log"), remarks
    if options.log:
        return je.fit(x, values, laws, method="hetgp", transform="log"), remarks
    return je.fit(x, values, laws, method=options.method or "auto", domain=times), remarks


def _times(names: list[str], y: np.ndarray, options: argparse.Namespace) -> np.ndarray | None:
    """Where the output's columns lie if they are one curve: at the numbers in their names, or else at 1, 2, ..."""
    parts = [found for name in names if (found := _NUMBERED.fullmatch(name))]
    numbers = np.array([float(part[2].replace(",", ".")) for part in parts])
    numbered = len(set(numbers)) == len(names) and len({(part[1], part[3]) for part in parts}) == 1
    if options.curve and len(names) < 2:
        raise InputError(
            "--curve needs several columns; give --output as FIRST:LAST, or as a pattern such as 'y_*'"
        )
    separate = options.log or options.method not in (None, "auto")
    if options.curve is False and len(names) > _MOST_SEPARATE and not separate:
        raise InputError(
            f"over {_MOST_SEPARATE} separate outputs need a --method; give one, or fit them in groups"
        )
    curve = options.curve
    if curve is None and not separate:
        alike = numbered and len(names) >= _LEAST_CURVE and _neighbours_agree(y[:, np.argsort(numbers)])
        curve = alike or len(names) > _MOST_SEPARATE
    return None if not curve else numbers if numbered else np.arange(1.0, len(names) + 1)


def _neighbours_agree(y: np.ndarray) -> bool:
    """Whether most columns resemble the next, in pattern and in size, as distinct responses y1, y2, ... do not."""
    frame = pandas.DataFrame(y)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        sizes = np.abs(np.diff(np.log(frame.std().to_numpy())))
        alike = [frame[j].corr(frame[j + 1]) > 0.5 and size < np.log(3) for j, size in enumerate(sizes)]
    return bool(np.mean(alike) > 0.5)


def read_inputs(
    table: DataFile,
    options: argparse.Namespace,
    laws: Inputs | None,
    taken: list[int],
    worked: np.ndarray | None,
) -> tuple[pandas.DataFrame, list[str]]:
    """The inputs' columns and what to say of them. `worked` marks the runs with results; trajectories give `None`."""
    if options.inputs is not None:
        columns = table.select(options.inputs)
    elif laws is not None:
        columns = [table.find(name) for name in laws.names]
    else:
        columns = table.numeric(without=taken) if worked is None else guess_inputs(table, taken, worked)
    if not columns:
        raise InputError(
            f"{table.path} has no other column that can serve as an input; name one with --inputs"
        )
    if clash := set(columns) & set(taken):
        source = options.laws if options.inputs is None else "--inputs"
        raise InputError(
            f"column {table.names[clash.pop()]!r} cannot be an input too; take it out of {source}"
        )
    frame, numeric = {}, table.numeric()
    if laws is None:
        for j in columns:
            is_text = j not in numeric and worked is not None
            frame[table.names[j]] = (
                pandas.Categorical(table.labels(j)) if is_text else table.numbers([j])[:, 0]
            )
    else:
        draws = np.asarray(laws.sample(jax.random.key(0), num=256))
        for i, j in sorted((find_column(laws.names, table.names[j], options.laws), j) for j in columns):
            frame[laws.names[i]] = _under_law(table, j, laws.laws[i], draws[:, i], worked)
    if len(frame) < len(columns):
        raise InputError(f"{table.path} has two columns of one name among the inputs; rename one")
    said = [
        f"{name} ({listed(values.categories, 6)})" if isinstance(values, pandas.Categorical) else name
        for name, values in frame.items()
    ]
    return pandas.DataFrame(frame), [f"Inputs: {', '.join(said)}", *table.unused([*columns, *taken])]


def _under_law(
    table: DataFile, column: int, law: InputLaw, draws: np.ndarray, worked: np.ndarray | None
) -> np.ndarray | pandas.Categorical:
    """A column's values, with a warning where they and the input's law, or its `draws`, do not belong together."""
    name = table.names[column]
    if law.levels:
        positions = table.positions(column, law.levels)
        if unseen := sorted(
            set(range(len(law.levels))) - set(positions if worked is None else positions[worked])
        ):
            warnings.warn(
                f"no run has a result with {name!r} set to {law.levels[unseen[0]]!r}, so what the model says of "
                "that category is a guess; add such runs",
                stacklevel=1,
            )
        return pandas.Categorical.from_codes(positions, pandas.Index(law.levels))  # pyright: ignore[reportReturnType]
    values = table.numbers([column])[:, 0]
    ends = (
        law.origin + law.scale * np.array(law.support) if law.kind == "continuous" else law.atoms[0][[0, -1]]
    )
    slack = 1e-3 * law.scale  # A spreadsheet rounds.
    if (outside := (values < ends[0] - slack) | (values > ends[1] + slack)).any():
        warnings.warn(
            f"{outside.sum()} run(s) lie outside the law of {name!r}, which runs from {ends[0]:g} to {ends[1]:g}; "
            f"line {table.lines[outside.argmax()]} has {values[outside.argmax()]:g}. Check that the units agree",
            stacklevel=1,
        )
    elif np.mean(np.abs(draws - (values.min() + values.max()) / 2) > np.ptp(values) + slack) > 0.5:
        low, high = np.quantile(draws, [0.05, 0.95])
        warnings.warn(
            f"the runs have {name!r} from {values.min():g} to {values.max():g}, but its law lies mostly between "
            f"{low:.3g} and {high:.3g}, where the model can only guess. Check that the units agree, or add runs",
            stacklevel=1,
        )
    return values
