"""The three lowest levels of water in the 6-31G basis, with 1.7e6 determinants. It needs PySCF."""

from pyscf import ao2mo, gto, scf

import mpimc

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", symmetry=True)
hf = scf.RHF(mol).run()
h, eri = hf.mo_coeff.T @ hf.get_hcore() @ hf.mo_coeff, ao2mo.full(mol, hf.mo_coeff)
water = mpimc.MolecularOperator(
    one_body=h, two_body=eri, electrons=mol.nelec, constant=mol.energy_nuc(), irreps=hf.get_orbsym()
)
result = mpimc.solve(water, eigenpairs=3, target_error=2e-6)
print(result.eigenvalues, result.errors, result.labels)
