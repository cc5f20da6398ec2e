import pathlib
import sys

# The simulated panels come from the scripts, and the dense reference lies beside the tests.
sys.path += [str(pathlib.Path(__file__).parents[2] / "scripts"), str(pathlib.Path(__file__).parent)]
