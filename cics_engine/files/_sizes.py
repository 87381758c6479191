"""Finds the amounts of the resource that was asked for, and never takes those of another."""

import re

import numpy as np

from cics_engine.files._cells import UNKNOWN, distinct, matching
from cics_engine.files.columns import CORES, Column, name_key
from cics_engine.files.numbers import read_numbers, refuse
from cics_engine.files.table import Table, quoted
from cics_engine.files.text import argument
from cics_engine.model.arrays import Floats


def _names(unit: str) -> str:
    forms = (
        "{}s n{}s alloc{}s num{} num{}s {}num {}count {}request {}requests {}srequested requested{} requested{}s req{}s"
    )
    return forms.replace("{}", unit)


CPU = Column("cpu", f"cpus cores ncpus alloccpus processors {_names('cpu')} vcpu vcpus ncores numcores slots", CORES)
GPU = Column("gpu", _names("gpu"), CORES)
_TRES = Column("tres", "alloctres tresalloc tresallocstr tresallocated reqtres tresreq allocgres reqgres gres")
# `gres/gpu=2` and `gres/gpu:a100=2` in Slurm's TRES, and `gpu:2` and `gpu:a100:2` in its GRES.
_ENTRY = re.compile(r"(?:gres[/:])?([a-z]+)(?::([^=]+?))?[=:](\d+(?:\.\d+)?)(K?)(?:\(.*)?")


def resource_column(table: Table, resource: str | None, ours: Column) -> int | None:
    """A series' column that is named after the resource. It raises if there is only one named after another."""
    wanted, other = _columns_for(resource)
    if (found := table.find(wanted)) is None and resource and (wrong := table.find(other)) is not None:
        fix = table.remedy("column", f"{ours.name}={argument(table.titles[wrong])}")
        raise table.error(f"has no column {wanted.name} for {resource}; if {table.listed([wrong])} holds that, {fix}")
    return found


def job_sizes(table: Table, resource: str | None, unit: str | None) -> Floats:
    """What each job asks for. With no `resource` that is cores, or GPUs in a log that has only those."""
    wanted, other = _columns_for(resource)
    if (size := _one_size(table, wanted)) is not None:
        return np.full(len(table.lines), size)
    if (index := table.find(wanted)) is not None:
        return _numbers(table, index, unit, may_be_empty=wanted is not CPU)
    if (index := table.find(_TRES)) is not None:
        return _from_tres(table, index, wanted.name)
    if (index := table.find(other)) is None:
        fix = f"{table.naming(wanted)}. If it has no sizes, add that column, or give every job one"
        raise table.error(f"no column {wanted.name} among {table.listed()}; {fix} with --column {wanted.name}=1")
    if resource and other.name not in table.options.columns:
        fix = table.remedy("column", f"{wanted.name}={argument(table.titles[index])}")
        raise table.error(f"has no column {wanted.name} for {resource}; if {table.listed([index])} holds that, {fix}")
    if not resource:
        table.note(f"it has no column of cores, so sizes are taken from {quoted(table.titles[index])}")
    return _numbers(table, index, unit, may_be_empty=other is GPU)


def _one_size(table: Table, wanted: Column) -> float | None:
    """The size of every job, if the options give a number in place of a column's name."""
    name = table.options.columns.get(wanted.name, "")
    is_size = re.fullmatch(r"\d{1,9}(\.\d{1,9})?", name) and name not in table.titles
    return float(name) if is_size else None


def _columns_for(resource: str | None) -> tuple[Column, Column]:
    """The column that is wanted, and the one that must not be taken for it."""
    if resource in (None, "cpu"):
        return CPU, GPU
    own = str(resource).rpartition("/")[2]
    return Column(GPU.name, f"{name_key(str(resource))} {name_key(own)} {name_key(own)}s {GPU.aliases}", CORES), CPU


def _numbers(table: Table, index: int, unit: str | None, *, may_be_empty: bool) -> Floats:
    sizes = read_numbers(table, index, CORES, unit)
    if may_be_empty:
        table.read_as[index] = table.read_as[index].replace("cores", "whole units")
        sizes[matching(table.cells[index], lambda cell: cell.casefold() in UNKNOWN)] = 0
    refuse(table, index, ~(sizes >= 0), "is not a number of 0 or more")
    return sizes


def _from_tres(table: Table, index: int, kind: str) -> Floats:
    places, cells = distinct(table.cells[index])
    if (cut := next((cell for cell in cells if cell.endswith("+")), None)) is not None:
        raise table.cell_error(index, table.cells[index].index(cut), "is cut short; run sacct with -P")
    if kind != CPU.name and any(re.match(r"\d+=", cell) for cell in cells):
        fix = "save `sacct -aP -o JobID,Submit,Start,End,AllocTRES` instead"
        raise table.error(f"column {table.listed([index])} numbers its resources, as each site does its own way; {fix}")
    table.roles[index], table.read_as[index] = kind, ""
    sizes = []
    # Slurm's database calls cores 1.
    for cell in (re.sub(r"(^|,)1=", r"\1cpu=", cell) for cell in cells):
        entries = [found for part in cell.split(",") if (found := _ENTRY.fullmatch(part)) and found[1] == kind]
        # A total without a type already holds those by type.
        entries = [found for found in entries if not found[2]] or entries
        sizes.append(sum(float(found[3]) * (1024 if found[4] else 1) for found in entries))
    if not any(sizes):
        raise table.error(f"column {table.listed([index])} gives no job any {kind}; check spec.resource")
    return np.array(sizes, float)[places]
