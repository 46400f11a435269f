from ._errors import ConvergenceWarning as ConvergenceWarning
from ._errors import DataError as DataError
from ._errors import DataWarning as DataWarning
from ._errors import EpijaxError as EpijaxError
from ._errors import EpijaxWarning as EpijaxWarning
from ._errors import ModelError as ModelError
from ._errors import ModelWarning as ModelWarning
from .data import datasets as datasets
from .data._observations import Observations as Observations
from .data._reader._read import read_data as read_data
from .dynamics._compartments import Compartments as Compartments
from .dynamics._compartments import Flow as Flow
from .dynamics._delay import Delay as Delay
from .dynamics._ode import solve_ode as solve_ode
from .dynamics._simulate import simulate as simulate
from .dynamics._solver import Solver as Solver
from .dynamics._state_space import StateSpaceModel as StateSpaceModel
from .dynamics._steps import steps as steps
from .inference._fit import fit as fit
from .inference._map import find_map as find_map
from .inference._predict import predict as predict
from .inference._storage import load as load
from .inference._storage import save as save
from .likelihoods._filter import particle_filter as particle_filter
from .likelihoods._observe import observe as observe
from .likelihoods._ode import observe_ode as observe_ode

__version__: str
