"""Problems and models from files: TOML, NONMEM records, SBML and PEtab."""
