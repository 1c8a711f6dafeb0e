"""The ways of deciding k. The first that applies to the settings is used."""

from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.policies.dirichlet import DirichletProcess
from sparklsh.fitting.policies.dp_means import DPMeans
from sparklsh.fitting.policies.fixed_k import FixedK

POLICIES: tuple[type[Policy], ...] = (FixedK, DPMeans, DirichletProcess)
