import pandas as pd

from epijax.inference._map import PosteriorMode
from epijax.inference.batch._fits import Fits


def test_a_mode_shows_as_a_table_in_which_names_stay_text():
    html = PosteriorMode({"<b>": 1.5}, pd.DataFrame([[4.0]], ["<b>"], ["<b>"]), -3.0)._repr_html_()
    assert "<th>&lt;b&gt;</th><td>1.5</td><td>2</td>" in "".join(html.split())


def test_a_batch_shows_what_has_no_result():
    html = Fits({"<north>": "<north>"}, None, {})._repr_html_()
    assert "1 without a result" in html
    assert "&lt;north&gt;" in html
