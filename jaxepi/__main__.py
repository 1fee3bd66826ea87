"""The command line: python -m jaxepi --help"""

from ._cli import main

if __name__ == "__main__":
    main()
