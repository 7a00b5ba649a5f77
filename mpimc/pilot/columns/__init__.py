"""The pilot of operators that are known only state by state: sparse columns, stored matrices and samplers."""
