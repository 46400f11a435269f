import numpy as np

import epijax as ej


def test_a_notebook_shows_both_ends_of_the_table():
    html = ej.Observations(np.arange(100), {"cases": np.arange(100) + 1000.0})._repr_html_()
    assert "<td>1000</td>" in html and "<td>1099</td>" in html and "<td>1050</td>" not in html
    assert "cases: 100 values, 0 missing" in html


def test_users_text_stays_text():
    data = ej.Observations(
        [0, 1],
        {"<script>": np.ones((2, 2))},
        labels={"<b>": ["<5", "<img src=x>"]},
        constants={"<i>": 1},
    )
    html = data._repr_html_()
    assert not any(tag in html for tag in ("<script", "<b>", "<5", "<img", "<i>"))
    assert "&lt;script&gt;[&lt;5]" in html
