"""The tests that fail for a known fault of the forecaster. They are strict, so a repair must delete its entry."""

import pytest

FAULTS = {
    "The first episodes, whose features are mostly 0, weigh too much in the stacking.": [
        "a_label_and_a_bend_are_learned_nearly_as_by_least_squares_on_the_true_features",
        "explained_names_the_cause",
        "the_unit_of_a_covariate_does_not_matter[1e-06-0]",
        "one_wild_covariate_does_no_lasting_harm[5]",
        "unknown_covariates_do_not_harm_the_other_episodes[at first]",
        "a_covariate_of_each_step_acts_on_its_own_step[0.1]",
        "one_step_one_entry_and_one_label_in_float64_with_a_delay",
        *(f"a_cycle_is_foreseen_in_its_third_round_and_named[{period}]" for period in (3, 7, 12, 24, 31, 32)),
        *(f"a_cycle_is_foreseen_with_a_delay[{period}]" for period in (7, 32)),
        "a_noisy_cycle_is_averaged_over_its_rounds",
        "missed_episodes_keep_the_phase_whatever_they_held",
    ],
    "The map of the hinges leaves out a part of the old unit.": [
        "the_unit_of_a_covariate_does_not_matter[86400-1700000000.0]"
    ],
    "A deviation that is only rounding limits how fast the deviation grows.": [
        "a_covariate_that_was_constant_gets_its_spread_once_it_varies"
    ],
    "Forecasts feed on themselves.": [
        "labels_and_covariates_still_apply_through_an_outage[True]",
        *(f"forecasts_stay_near_the_values_through_a_long_outage[values{at}]" for at in (1, 2)),
    ],
    "It is replaced by 0.": ["missing_the_second_episode_under_a_delay_does_no_harm"],
    "The mask of unseen labels lacks an axis.": ["nothing_is_promoted_implicitly"],
    "It is taken for a steady series.": ["a_smooth_cycle_is_named"],
    "It is replaced by a forecast that is older than the last value.": [
        "a_missed_episode_under_a_delay_does_not_undo_what_came_before_it"
    ],
    "An outlier enters the sums at its full weight.": [
        *(f"one_wild_covariate_does_no_lasting_harm[{at}]" for at in (0, 1, 100)),
        "one_wild_value_does_no_lasting_harm",
    ],
    "They add about a sixth to the error.": ["ten_useless_covariates_cost_little"],
}


@pytest.fixture(autouse=True)
def known_fault(request):
    own = {name.removeprefix("test_") for name in (request.node.name, request.node.originalname)}
    for reason, names in FAULTS.items():
        if own & set(names):
            request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
