"""Problems share a compiled program only if everything in their structure is the same."""

import numpy as np

from crabjax.model.extension.hashing import fingerprint


def scaled_by(factor):
    return lambda size: factor * size


def test_functions_are_told_apart_by_their_code_and_by_what_they_read():
    functions = [
        *(scaled_by(2.0), scaled_by(3.0)),
        *(lambda size: size + 1, lambda size: size + 2, lambda size: size - 2),
        *(lambda size: np.exp(size), lambda size: np.log(size)),
        *(lambda size, k=1: k * size, lambda size, k=2: k * size),
    ]
    assert len({fingerprint({"curve": one}) for one in functions}) == len(functions)
    assert fingerprint([scaled_by(2.0)]) == fingerprint([scaled_by(2.0)])
