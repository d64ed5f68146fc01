"""The cube files of the density and of single orbitals."""

import itertools
from collections.abc import Iterator

from acecli.io.cube import cube_text
from acecli.job.properties.context import Context, File
from acecli.job.results import Results
from acecli.postscf import fields


def files(context: Context, _: Results) -> Iterator[File]:
    deck = context.deck
    ground = context.ground
    problem = ground.system.problem
    densities = fields.densities(ground) if deck.output.density else ()
    for field in itertools.chain(densities, fields.orbitals(ground, deck.output.orbitals)):
        text = cube_text(deck.title, field.description, problem.structure, problem.valences, field.values)
        yield f"{field.name}.cube", text
