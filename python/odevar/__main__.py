"""`python -m odevar` is the command line."""

from odevar.cli import main

if __name__ == "__main__":
    main()
