"""Silicon's HSE06 lattice constant from an equation of state. Run it with python, or with mpiexec -n 2 python."""

from pathlib import Path

from ase.build import bulk
from ase.eos import EquationOfState
from ase.parallel import parprint
from ase.units import GPa

from acecli.calculator import ACE

# The settings of the cell relaxation. One calculator serves all points, so each starts from the last one's orbitals.
calculator = ACE(Path(__file__).with_name("si_relax_hse06.toml"), relax=None, directory="si_eos.out")

volumes, energies = [], []
for a in (5.33, 5.38, 5.43, 5.48, 5.53):
    atoms = bulk("Si", a=a)
    atoms.calc = calculator
    volumes.append(atoms.get_volume())
    energies.append(atoms.get_potential_energy())
    parprint(f"a = {a:.2f} Å   E = {energies[-1]:.5f} eV")

volume, _, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
parprint(f"a0 = {(4 * volume) ** (1 / 3):.4f} Å   B = {modulus / GPa:.1f} GPa")
