from examples.datta_rao_smith import study


def test_prasad_rao_fails_where_variances_vary_widely_and_fay_herriot_does_not():
    table = study(samples=400)
    precise = table.filter(pattern="wide", areas=15, v=0.1).row(0, named=True)
    assert precise["pr"] > 100
    assert table["fh"].abs().max() < 15
