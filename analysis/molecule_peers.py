"""What molecule_benchmark.py asks of PySCF and PyCI. It does not import mpimc, so they may live elsewhere.

python analysis/molecule_peers.py integrals FILE ATOMS UNIT BASIS GROUP FROZEN
python analysis/molecule_peers.py selected FILE EPSILON    # prints the energy and the CPU seconds
"""

import sys
import time


def integrals(file, atoms, unit, basis, group, frozen):
    from pyscf import gto, mcscf, scf
    from pyscf.tools import fcidump

    molecule, frozen = gto.M(atom=atoms, unit=unit, basis=basis, symmetry=group, verbose=0), int(frozen)
    field = scf.RHF(molecule).run(conv_tol=1e-11)
    orbitals, electrons = molecule.nao - frozen, molecule.nelectron - 2 * frozen
    active = mcscf.CASCI(field, orbitals, electrons)
    (one_body, constant), irreps = active.get_h1eff(), field.get_orbsym()[frozen:]
    fcidump.from_integrals(file, one_body, active.get_h2eff(), orbitals, electrons, constant, orbsym=irreps)


def selected(file, epsilon):
    """Heat-bath configuration interaction, with Epstein and Nesbet's second order."""
    import re
    from pathlib import Path

    import pyci

    began, hamiltonian = time.process_time(), pyci.hamiltonian(file)
    pairs = int(re.search(r"NELEC=\s*(\d+)", Path(file).read_text())[1]) // 2
    determinants = pyci.fullci_wfn(hamiltonian.nbasis, pairs, pairs)
    determinants.add_hartreefock_det()
    matrix = pyci.sparse_op(hamiltonian, determinants)
    energies, vectors = matrix.solve(n=1, tol=1e-8)
    while pyci.add_hci(hamiltonian, determinants, vectors[0], eps=float(epsilon)) > len(determinants) // 100:
        matrix.update(hamiltonian, determinants)
        energies, vectors = matrix.solve(n=1, tol=1e-8)
    matrix.update(hamiltonian, determinants)
    energies, vectors = matrix.solve(n=1, tol=1e-8)
    energy = pyci.compute_enpt2(hamiltonian, determinants, vectors[0], energies[0], float(epsilon) / 300)
    print(energy, time.process_time() - began)


if __name__ == "__main__":
    {"integrals": integrals, "selected": selected}[sys.argv[1]](*sys.argv[2:])
