"""`import_model` on torch modules and scikit-learn models, against the objects themselves."""

import copy

import numpy as np
import onnx
import pytest
import skl2onnx
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, Normalizer, StandardScaler
from sklearn.svm import SVC
from torch import nn

import edgehsi
from tests.importing.conftest import flown, saved
from tests.support import scenes


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """A scene whose classes overlap, so that an SVM's scores and its label often part."""
    array, truth = scenes.fields(30, 20, noise=900)
    cube = scenes.write_envi(tmp_path_factory.mktemp("noisy") / "cube.hdr", array)
    return cube, array, array.reshape(-1, scenes.BANDS).astype(float), truth.ravel()


def test_a_module_is_checked_against_itself_and_left_as_it_was(own, scene, tmp_path):
    module = copy.deepcopy(own.network).train()
    expect = saved(tmp_path / "map.npy", own.map("symmetric"))
    options = {"projection": own.pca, "classes": own.classes, "pad": "symmetric", "expect": expect}
    result = edgehsi.import_model(module, scene.cube, out=tmp_path / "bundle", **options)
    assert module.training and result.input_shape == (3, 5, 5) and result.preprocessing_checked
    found = flown(tmp_path / "bundle", scene.array, 1)[1]
    np.testing.assert_allclose(found, own.probabilities("symmetric"), atol=1e-5)


def test_a_module_that_its_graph_does_not_reproduce_is_refused(own, scene, tmp_path):
    class Branching(nn.Sequential):
        def forward(self, x):
            return self[0](x) if x.min() >= 0 else -self[0](x)

    with pytest.raises(edgehsi.EdgeHSIError, match="no bundle was written"):
        edgehsi.import_model(
            Branching(own.network), scene.cube, out=tmp_path / "b", projection=own.pca
        )
    assert not list(tmp_path.iterdir())


ESTIMATORS = {
    "logistic": (lambda: make_pipeline(StandardScaler(), PCA(6), LogisticRegression()), True),
    "lda": (lambda: make_pipeline(Normalizer(), LinearDiscriminantAnalysis()), True),
    "forest": (lambda: RandomForestClassifier(10, random_state=0), False),
    "svm": (lambda: make_pipeline(MinMaxScaler(), PCA(6), SVC()), False),
    "neighbours": (lambda: make_pipeline(StandardScaler(), KNeighborsClassifier(3)), False),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_gives_its_own_labels(noisy, tmp_path, cli, name):
    (cube, array, spectra, truth), (make, on_gpu) = noisy, ESTIMATORS[name]
    model = make().fit(spectra[::3], truth[::3])
    result = edgehsi.import_model(model, cube, out=tmp_path / "bundle")
    labels, probabilities = flown(tmp_path / "bundle", array)
    np.testing.assert_array_equal(labels.ravel(), model.predict(spectra))
    if hasattr(model, "predict_proba"):
        expected = model.predict_proba(spectra)
        np.testing.assert_allclose(probabilities.reshape(expected.shape), expected, atol=1e-4)
    assert result.tensorrt or not on_gpu
    assert cli.json("doctor", tmp_path / "bundle")["ok"]
    own_map = saved(tmp_path / "own.npy", labels)
    assert cli.json("eval", tmp_path / "bundle", cube, own_map)["oa"] == 1


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_label_is_kept_where_it_is_not_the_likeliest_class(noisy, tmp_path, cli):
    cube, array, spectra, truth = noisy
    names, scaler = np.vectorize(scenes.NAMES.get)(truth), StandardScaler().fit(spectra)
    features = scaler.transform(spectra)
    svm = SVC(probability=True, random_state=0).fit(features[::6], names[::6])
    assert (svm.classes_[svm.predict_proba(features).argmax(1)] != svm.predict(features)).any()
    result = edgehsi.import_model(svm, cube, out=tmp_path / "bundle", projection=[scaler])
    labels = flown(tmp_path / "bundle", array)[0].ravel()
    by_id = {each.id: each.name for each in result.classes}
    assert [by_id[label] for label in labels] == svm.predict(features).tolist()
    assert cli.json("doctor", tmp_path / "bundle")["ok"]

    (tmp_path / "classes.csv").write_text("id,name\n1,Maize\n3,Soil\n10,Water\n11,Road")
    options = {"projection": scaler, "classes": tmp_path / "classes.csv"}
    with pytest.raises(edgehsi.InputError, match="Maize, Road, Soil, Water"):
        edgehsi.import_model(svm, cube, out=tmp_path / "other", **options)


def test_labels_that_are_numbers_keep_their_meaning(noisy, tmp_path):
    cube, _, spectra, truth = noisy
    for labels, ids in [
        (truth * (truth != 3), [12, 1, 10, 11]),
        (truth.astype(str), [1, 10, 11, 3]),
    ]:
        model = LinearDiscriminantAnalysis().fit(spectra, labels)
        result = edgehsi.import_model(model, cube, out=tmp_path / "bundle", force=True)
        assert [each.id for each in result.classes] == ids


def test_ties_that_the_model_decides_otherwise_are_not_agreement(noisy, tmp_path):
    cube, _, spectra, truth = noisy
    model = make_pipeline(StandardScaler(), SGDClassifier("modified_huber", random_state=0))
    with pytest.raises(edgehsi.EdgeHSIError, match="probabilities tie"):
        edgehsi.import_model(model.fit(spectra, truth), cube, out=tmp_path / "bundle")


def test_a_file_of_skl2onnx_s_newest_opset_may_hold_a_loop(noisy, tmp_path):
    cube, array, spectra, truth = noisy
    model = KNeighborsClassifier(1).fit(spectra[::9], truth[::9].astype(int))
    onnx.save(skl2onnx.to_onnx(model, spectra[:1].astype("f4")), tmp_path / "knn.onnx")
    edgehsi.import_model(tmp_path / "knn.onnx", cube, out=tmp_path / "bundle")
    np.testing.assert_array_equal(
        flown(tmp_path / "bundle", array)[0].ravel(), model.predict(spectra)
    )


def test_pls_da_is_a_classifier(noisy, tmp_path):
    cube, array, spectra, truth = noisy
    model = PLSRegression(4).fit(spectra, truth[:, None] == scenes.IDS)
    result = edgehsi.import_model(model, cube, out=tmp_path / "bundle")
    assert result.output == "shares" and result.tensorrt
    labels = flown(tmp_path / "bundle", array)[0].ravel()
    np.testing.assert_array_equal(labels, model.predict(spectra).argmax(axis=1) + 1)


def test_what_is_not_a_model_or_not_affine_is_refused(own, noisy, tmp_path):
    cube, _, spectra, _ = noisy
    for model, projection, said in [
        (own.network.state_dict(), None, "with its weights loaded"),
        (SVC(), None, "not been fitted"),
        (own.network, PCA(3), "must be fitted"),
        (own.network, [Normalizer().fit(spectra), own.pca], "affine"),
        (own.network, None, "fails on a pixel or a square patch of 24"),
        (nn.Conv2d(3, 4, 3, padding=1), own.pca, "segmentation"),
    ]:
        with pytest.raises(edgehsi.InputError, match=said):
            edgehsi.import_model(model, cube, out=tmp_path / "bundle", projection=projection)
