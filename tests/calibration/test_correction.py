import numpy as np

from foamrom.calibration.correction import CorrectionFit
from foamrom.calibration.field_map import chosen_monomials
from foamrom.model.variables import Variables

VARIABLES = Variables(30, ("jet",))
RANDOM = np.random.default_rng(0)
# Some 500 products, which reach the targets through 40 points only.
LEFT, RIGHT = RANDOM.normal(size=(2, VARIABLES.count, 40))
SEEN, UNSEEN = RANDOM.normal(size=(2, 160, VARIABLES.count))


def convection(values):
    return (values @ LEFT) * (values @ RIGHT)


def learnt(true, projected, is_one_field=False):
    """The correction, and it as a function of z."""
    fields = convection(SEEN)
    gram = (fields - fields[0]) @ (fields - fields[0]).T
    correction = CorrectionFit(SEEN, VARIABLES, gram).correction(true, projected, is_one_field)

    def at(values):
        explicit = chosen_monomials(values, correction.monomials) @ correction.coefficients
        return explicit + (convection(values) - fields[0]) @ fields.T @ correction.weights

    return correction, at


def test_a_form_of_convection_is_found_from_fewer_snapshots_than_it_has_products():
    test_function = np.random.default_rng(1).normal(size=40)

    def missed(values):
        return (convection(values) @ test_function + 900 + 50 * values[:, 5] + 80 * values[:, :2].prod(1))[:, None]

    _, at = learnt(missed(SEEN), np.zeros((len(SEEN), 1)))
    assert np.std(at(2 * UNSEEN) - missed(2 * UNSEEN)) < 0.01 * missed(2 * UNSEEN).std()


def test_noise_is_not_learnt_beside_a_target_that_can_be():
    true = np.column_stack([np.random.default_rng(2).normal(size=len(SEEN)), SEEN[:, 3]])
    correction, at = learnt(true, 0 * true)
    assert at(UNSEEN)[:, 0].std() < 0.2 and np.std(at(UNSEEN)[:, 1] - UNSEEN[:, 3]) < 0.01
    # What is told of the left-out stretches is the noise, which no fit can foretell.
    assert 0.9 < correction.left_out.sum() / np.sum(true[:, 0] ** 2) < 1.2
    assert correction.clearly_beats(3 * true[:, :1]) and not correction.clearly_beats(true[:, :1])


def test_an_equation_that_is_good_enough_is_left_alone():
    true = SEEN[:, 2:4]
    _, at = learnt(true, true + 1e-4 * SEEN[:, 8:10], is_one_field=True)
    assert at(UNSEEN).std(axis=0).max() < 1e-8
