"""What every layer needs: the matrix types, the generator, faults, memory limits and argument checks."""
