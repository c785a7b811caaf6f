"""The public grids and geometries, as Windows, spreadsheets and other locales save them."""

import re

import jax
import numpy as np
import pytest

import jaxemu as je
from support import public_data


def rows(change):
    """Apply `change` to the words of each line that holds only numbers."""
    numbers = re.compile(r"^[ \t]*[-+.\d][-+.\deE \t]*$", re.MULTILINE)
    return lambda text: numbers.sub(lambda line: change(line[0].split()), text).encode()


SAVES = {
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "marked": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "tabs": rows(lambda words: "\t".join(words) + "\t\t"),
    "commas": rows(lambda words: ",".join(words) + ",,"),
    "german": rows(lambda words: ";".join(words).replace(".", ",") + ";"),
    "decimal commas": rows(lambda words: " ".join(words).replace(".", ",")),
    "fortran": rows(
        lambda words: " ".join(f"{float(w):.16E}".replace("E", "D") if "." in w else w for w in words)
    ),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
@pytest.mark.parametrize(
    ("folder", "read"), [("gslib_variants", je.io.read_gslib), ("nurbs_geopdes", je.io.read_nurbs)]
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, folder, read, save):
    for path in public_data(folder).iterdir():
        (tmp_path / path.name).write_bytes(save(path.read_text("latin-1")))
        jax.tree.map(np.testing.assert_array_equal, read(tmp_path / path.name), read(path))
