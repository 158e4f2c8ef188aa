"""What every stage may use: types, files, compiling, and the differences between library versions."""
