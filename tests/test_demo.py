import pytest

from examples.demo import main


@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
def test_models_beat_the_direct_estimate_on_the_real_sample(capsys):
    scores = main()
    error = dict(scores.filter("sampled").select("estimator", "true_rmse").rows())
    assert max(error["james_stein"], error["fay_herriot"], error["nested_error"]) < 0.75 * error["direct"]
    assert scores.filter(estimator="nested_error")["counties"].sum() == 57
    assert "Alameda" in capsys.readouterr().out
