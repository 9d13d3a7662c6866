"""What every layer needs: checks, archives, random draws, functions, costs and warnings."""
