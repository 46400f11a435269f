import pandas as pd
import pytest

import epijax as ej


@pytest.mark.parametrize("name", ej.models.__all__)
@pytest.mark.parametrize("data", [pd.DataFrame({"names": [1, 2]}), "cases.csv", None])
def test_a_table_or_a_path_as_data_is_sent_to_read_data(name, data):
    delays = ([0, 1], [1]) if name == "renewal" else ()
    settings = {} if name == "pooled" else {"population": 763}
    if name == "secondary":
        settings = {"primary": "cases", "secondary": "deaths", "kind": "incidence"}
    with pytest.raises(ej.DataError, match="read_data"):
        getattr(ej.models, name)(*delays, **settings)(data)
