"""Made the files in written/ with OpenFermion 1.8.1 and networkx 3.6.1, which the tests do not need.

spectra.json holds what those libraries and NumPy give for the same objects.
"""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import openfermion as of

FOLDER = Path(__file__).parent / "written"

hubbard = of.fermi_hubbard(3, 1, tunneling=1.0, coulomb=4.0, chemical_potential=1.5, periodic=True)
hop = of.FermionOperator("3^ 0", 0.25j) + of.FermionOperator("0^ 2^ 1 3", 1e-5) + of.FermionOperator("1 2", 2)
operators = {
    "hubbard": hubbard,
    "jordan-wigner": of.jordan_wigner(hubbard),
    "complex": hop + of.hermitian_conjugated(hop) + of.FermionOperator("1 1^", -0.5) + 1.5,
    "bosons": of.bose_hubbard(3, 1, tunneling=1.0, interaction=2.0),
}
spectra = {}
for name, operator in operators.items():
    of.save_operator(operator, name, str(FOLDER), allow_overwrite=True, plain_text=True)
    (FOLDER / f"{name}.txt").write_text(f"{operator}\n")
    spectra[name] = np.linalg.eigvalsh(of.get_sparse_operator(operator, trunc=3).toarray())[:4].tolist()
of.save_operator(hubbard, "marshal", str(FOLDER), allow_overwrite=True)
(FOLDER / "spectra.json").write_text(json.dumps(spectra, indent=1) + "\n")

grid = nx.grid_2d_graph(3, 2)
nx.write_edgelist(grid, FOLDER / "grid.edges")
nx.write_edgelist(grid, FOLDER / "grid.csv", delimiter=",", data=False)
weighted = nx.Graph()
weighted.add_weighted_edges_from([(2, 10, np.float64(0.5)), (0, 1, 3), (1, 2, -1e-3)])
nx.write_edgelist(weighted, FOLDER / "weighted-dictionaries.edges")
nx.write_edgelist(weighted, FOLDER / "weighted-dictionaries.csv", delimiter=",")
nx.write_weighted_edgelist(weighted, FOLDER / "weighted-columns.edges")
nx.to_pandas_edgelist(weighted).to_csv(FOLDER / "weighted-pandas.csv")
nx.to_pandas_edgelist(weighted).to_csv(FOLDER / "weighted-german.csv", sep=";", decimal=",", index=False)
nx.write_edgelist(nx.florentine_families_graph(), FOLDER / "named.edges")
