"""The ways of deciding k while a fit runs."""

from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.policies.dirichlet import DirichletProcess
from sparklsh.fitting.policies.dp_means import DPMeans
from sparklsh.fitting.policies.fixed_k import FixedK
from sparklsh.fitting.policies.refining import Refining

POLICIES: tuple[type[Policy], ...] = (FixedK, DPMeans, DirichletProcess, Refining)
