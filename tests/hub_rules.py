"""The checks of hubValidations' `validate_submission`, on a CSV file as a hub would read it.

They share no code with epijax. Each problem is named after the check of that package that finds it.
"""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

KIND, ID = "output_type", "output_type_id"
END_DATES = ("target_end_date", "target_date")


def problems(path, tasks_path):
    path = Path(path)
    name = re.fullmatch(r"(\d{4}-\d\d-\d\d|\w+)-\w+-\w+\.csv", path.name, re.ASCII)
    if not name:
        return ["file_name"]
    rounds = [r for r in json.loads(Path(tasks_path).read_text())["rounds"] if name[1] in _ids(r)]
    if len(rounds) != 1:
        return ["valid_round_id"]
    [round_], table = rounds, pd.read_csv(path, dtype=str, keep_default_na=False)
    columns = list(dict.fromkeys(c for task in round_["model_tasks"] for c in task["task_ids"]))
    if sorted(table) != sorted([*columns, KIND, ID, "value"]):
        return ["colnames"]
    variable = round_["round_id"] if round_.get("round_id_from_variable") else None
    found = []
    if variable and set(table[variable]) != {name[1]}:
        found.append("match_round_id")
    if table.duplicated([*columns, KIND, ID]).any():
        found.append("rows_unique")
    table["value"] = pd.to_numeric(table["value"])
    # The round's column has been checked, and a date follows from its horizon.
    derived = [c for c in END_DATES if any("horizon" in c for c in columns)]
    free = [c for c in columns if c != variable and c not in derived]

    matched, sample_ids, counts = np.zeros(len(table), bool), [], set()
    for task in round_["model_tasks"]:
        if variable and name[1] not in (_values(task["task_ids"][variable]) or [name[1]]):
            continue
        taken = _rows_of(task, table, [c for c in columns if c != variable])
        matched |= taken
        rows = table[taken]
        found += _missing(task, rows, free) + _wrong_values(task, rows, columns)
        rules = task["output_type"].get("sample", {}).get("output_type_id_params")
        if rules is not None and len(samples := rows[rows[KIND] == "sample"]):
            found += _wrong_samples(rules, samples, free, counts)
            sample_ids += set(samples[ID])
    found += ["valid_vals"] * (not matched.all())
    found += ["spl_mt_unique"] * (len(sample_ids) > len(set(sample_ids)))
    found += ["spl_n"] * (len(counts) > 1)
    return sorted(set(found))


def _values(entry, parts=("required", "optional")):
    listed = [x for part in parts for x in (entry or {}).get(part) or []]
    return [f"{x:.15g}" if isinstance(x, float) else str(x) for x in listed]


def _ids(round_):
    if not round_.get("round_id_from_variable"):
        return [round_["round_id"]]
    entries = [task["task_ids"][round_["round_id"]] for task in round_["model_tasks"]]
    return [x for entry in entries for x in _values(entry)] or _Anything()


class _Anything:
    def __contains__(self, _):
        return True


def _rows_of(task, table, columns):
    taken = np.zeros(len(table), bool)
    for kind, rules in task["output_type"].items():
        is_free = "output_type_id_params" in rules
        has_id = is_free or table[ID].isin(_values(rules["output_type_id"]) or ["NA"])
        taken |= (table[KIND] == kind) & has_id
    for column in columns:
        taken &= table[column].isin(_values(task["task_ids"].get(column)) or ["NA"])
    return np.asarray(taken)


def _missing(task, rows, columns):
    """Each combination of optional values that is given needs all the required ones."""
    required = {c: _values(task["task_ids"].get(c), ["required"]) for c in columns}
    outputs = set()
    for kind, rules in task["output_type"].items():
        ids = _values(rules.get("output_type_id"), ["required"])
        flag = (rules | rules.get("output_type_id_params", {})).get("is_required", bool(ids))
        if flag or "is_required" in rules and kind in set(rows[KIND]):
            outputs |= {(kind, each) for each in ids or ["NA"]}
    if rows.empty:
        listed = [c for c in columns if _values(task["task_ids"].get(c))]
        return ["req_vals"] * bool(outputs and all(required[c] for c in listed))
    if "output_type_id_params" in task["output_type"].get("sample", {}):
        rows = rows.assign(**{ID: rows[ID].where(rows[KIND] != "sample", "NA")})
    given = set(rows[[*columns, KIND, ID]].drop_duplicates().itertuples(index=False, name=None))
    for ids in {row[:-2] for row in given}:
        choices = [{value, *required[c]} for c, value in zip(columns, ids, strict=True)]
        for needed in itertools.product(*choices):
            if any((*needed, *output) not in given for output in outputs):
                return ["req_vals"]
    return []


def _wrong_values(task, rows, columns):
    found = []
    for kind, part in rows.groupby(KIND):
        rules, values = task["output_type"][kind].get("value", {}), part["value"]
        inside = values.between(rules.get("minimum", -np.inf), rules.get("maximum", np.inf))
        if not inside.all() or rules.get("type") == "integer" and (values % 1).any():
            found.append("value_col_valid")
        if kind in ("quantile", "cdf"):
            ordered = part.iloc[np.argsort(part[ID].astype(float).to_numpy(), kind="stable")]
            if (ordered.groupby(columns)["value"].diff() < 0).any():
                found.append("value_col_non_desc")
        if kind == "pmf" and (abs(part.groupby(columns)["value"].sum() - 1) > 1.5e-8).any():
            found.append("value_col_sum1")
    return found


def _wrong_samples(rules, rows, columns, counts):
    found = []
    if rules["type"] == "integer" and not all(
        x.isdecimal() and int(x) < 2**31 for x in {*rows[ID]}
    ):
        found.append("col_types")
    if rows[ID].str.len().max() > rules.get("max_length", np.inf):
        found.append("max_length")
    named = rules.get("compound_taskid_set")
    compound = [c for c in columns if named is None or c in named]
    others = [c for c in columns if c not in compound]
    units, covered = {}, {}
    for sample, unit, other in zip(
        rows[ID].tolist(), rows[compound].values.tolist(), rows[others].values.tolist(), strict=True
    ):
        units.setdefault(tuple(unit), set()).add(sample)
        covered.setdefault(sample, set()).add(tuple(other))
    if sum(map(len, units.values())) > len(covered):
        found.append("spl_compound_tid")
    if len(set(map(frozenset, covered.values()))) > 1:
        found.append("spl_non_compound_tid")
    # A sample may not be finer than the hub's: an id outside the set must vary within it.
    for at, column in enumerate(others):
        if rows[column].nunique() > 1 and any(
            len({x[at] for x in c}) == 1 for c in covered.values()
        ):
            found.append("spl_compound_taskid_set")
    counts |= set(map(len, units.values()))
    least, most = rules["min_samples_per_task"], rules["max_samples_per_task"]
    return found + ["spl_n"] * any(not least <= len(ids) <= most for ids in units.values())
