"""Named ways in which an original program departs from the plain equations.

An imported model names those of its program, so that it gives the same numbers.
Correcting a model removes its faults and keeps its habits.
"""

FAULTS = {
    "inflated_mean_capture_rate": "the mean capture rate behind the OFL is too high: a sum over k "
    "open years is divided by about k - 1",
    "five_newton_steps": "F_MSY is left where five Newton steps from 0.5 end, which is short of "
    "the root in the sixth digit once it passes about 2.5",
    "swapped_catch_equation": "the OFL's catch equation disagrees with the model's own about "
    "whether discarded crab can be caught again",
    "idle_fleet_left_out": "a fleet that did not fish in the growth year is left out of the "
    "equilibrium behind F35, though its average catch is part of the OFL",
    "no_handling_when_closed": "a fleet with no catch in the years that are averaged for the OFL "
    "has a handling mortality of 0 there, so none of its discards die",
    "whole_f_for_each_fleet": "in Tier 4 each directed fleet fishes at the whole of F_MSY, and "
    "not at a share of it",
    "effort_left_out_of_mean_f": "the mean capture rate behind the OFL takes a fleet's base rate "
    "for years whose rate comes from effort",
    "increments_ignored": "molt increments are read, but add nothing to the objective",
    "sizes_as_share_of_all_crab": "a predicted composition is not rescaled to the sexes and sizes "
    "that were observed, so it can sum to less than 1",
    "mating_at_fishery_time": "mating and the molt happen at the time of the fishery, whatever "
    "mating time is given",
    "sizes_folded_above_last_bin": "observed sizes are folded into the bin above a sex's last, "
    "where the prediction is zero",
    "merged_tails_miscounted": "where a composition's two tails meet in one bin, the observed "
    "lower tail is lost and the predicted bin counts twice",
    "joined_dirichlet_split": "each part of a joined Dirichlet-multinomial composition is scored "
    "alone, with the whole sample size",
    "availability_squared": "a survey's constant availability enters twice",
    "retention_from_selectivity_index": "an empirical retention curve is looked up by the "
    "selectivity's index",
    "capture_rate_shared_by_shells": "a capture rate for one shell condition is averaged as if "
    "it applied to both",
    "misstated_priors": "the t, exponential and unscaled inverse priors are not the densities "
    "that they are named for",
    "uncut_ogive_bins": "a maturity bin that lies inside one model bin runs to that bin's end",
    "initial_fishing_ignored": "the equilibrium behind the first year is unfished, whatever F is "
    "given for it",
    "rough_spawners_per_recruit": "the unfished biomass behind the stock-recruit curve ignores "
    "the seasons and the sex ratio, and with one shell condition has every crab molt",
    "autocorrelation_skips_curve": "a recruitment is drawn towards the last one, and not towards "
    "the last one's departure from the stock-recruit curve",
    "peeled_deviations_penalised": "deviations of peeled years stay in the priors and zero-sum "
    "penalties, at their start values",
}

HABITS = {
    "priors_on_fixed_parameters": "priors count for fixed parameters too",
    "peel_keeps_next_survey": "a peel keeps the survey after its last year, even if the whole "
    "model has none after its own",
    "approximate_normal_growth": "normal growth uses a five-term polynomial for the normal "
    "distribution function",
    "samples_at_mature_mortality": "indices and compositions apply the mortality of mature crab "
    "to immature crab too",
    "tails_must_be_exceeded": "a compressed tail ends where its share exceeds the limit, counting "
    "from its own end",
    "padded_discard_share": "compositions of discards add 1e-8 to the discarded share",
}
