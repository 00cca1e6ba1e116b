from examples.correlated_coverage import main


def test_default_intervals_cover_and_the_mse_is_nearly_unbiased():
    found = main(25)
    assert found.height == 8
    assert found["coverage"].is_between(0.92, 0.97).all(), found
    assert found["mse_ratio"].is_between(0.88, 1.12).all(), found
