// The model of tests/population/random_stock, written separately in TMB.
#include <TMB.hpp>

template <class Type>
Type stationary(vector<Type> u, Type log_sd, Type rho) {
  return density::SCALE(density::AR1(rho), exp(log_sd) / sqrt(1 - rho * rho))(u);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(size);
  DATA_VECTOR(weight);
  DATA_MATRIX(growth);
  DATA_VECTOR(landed);
  DATA_VECTOR(index);        // NA in years with no survey
  DATA_MATRIX(counts);       // year by size
  DATA_VECTOR(temperature);  // from two years before the first; NA where it is missing

  PARAMETER_VECTOR(log_first);
  PARAMETER(mortality);  // this and q are logs, as is every sd
  PARAMETER(q);
  PARAMETER(z50);
  PARAMETER(recruitment_process_sd);
  PARAMETER(recruitment_process_correlation);
  PARAMETER(natural_mortality_process_sd);
  PARAMETER(fishing_pot_process_mean);
  PARAMETER(fishing_pot_process_sd);
  PARAMETER(fishing_pot_process_correlation);
  PARAMETER(catchability_survey_process_sd);
  PARAMETER(catchability_survey_process_correlation);
  PARAMETER(selectivity_survey_process_sd);
  PARAMETER(temperature_process_mean);
  PARAMETER(temperature_process_sd);
  PARAMETER(temperature_process_correlation);
  PARAMETER(temperature_effect);
  PARAMETER_VECTOR(r);
  PARAMETER_VECTOR(m);
  PARAMETER_VECTOR(log_f);
  PARAMETER_VECTOR(c);  // in every year, surveyed or not
  PARAMETER_VECTOR(s);
  PARAMETER_VECTOR(truth);

  int years = landed.size();
  vector<Type> anomaly = truth - temperature_process_mean, f = log_f - fishing_pot_process_mean;
  Type nll = stationary(r, recruitment_process_sd, recruitment_process_correlation);
  nll += stationary(f, fishing_pot_process_sd, fishing_pot_process_correlation);
  nll += stationary(c, catchability_survey_process_sd, catchability_survey_process_correlation);
  nll += stationary(anomaly, temperature_process_sd, temperature_process_correlation);
  nll -= dnorm(s, Type(0), exp(selectivity_survey_process_sd), true).sum();
  for (int t = 0; t < years; t++)
    nll -= dnorm(m(t), t ? m(t - 1) : Type(0), exp(natural_mortality_process_sd), true);
  for (int t = 0; t < temperature.size(); t++)
    if (!R_IsNA(asDouble(temperature(t)))) nll -= dnorm(temperature(t), truth(t), Type(0.3), true);

  vector<Type> n = exp(log_first), mmb(years), recruitment(years), pot = size - Type(100);
  pot = Type(1) / (Type(1) + exp(Type(-0.2) * pot));
  for (int t = 0; t < years; t++) {
    if (!R_IsNA(asDouble(index(t)))) {
      vector<Type> above = size - z50 * exp(s(t));
      vector<Type> seen = n / (Type(1) + exp(Type(-0.1) * above));
      Type expected = q + c(t) + log((seen * weight).sum());
      nll -= dnorm(log(index(t)), expected, Type(sqrt(log(1.01))), true);
      for (int z = 0; z < size.size(); z++)
        nll -= counts(t, z) * log(seen(z) / seen.sum() / (counts(t, z) / counts.row(t).sum()));
    }
    Type natural = exp(mortality + m(t));
    n *= exp(-0.625 * natural);
    vector<Type> caught = n * (Type(1) - exp(-exp(log_f(t)) * pot));
    nll -= dnorm(log(landed(t)), log((caught * weight).sum()), Type(sqrt(log(1.0025))), true);
    n -= caught;
    mmb(t) = (n * weight).sum();
    n = vector<Type>(growth.transpose() * n.matrix()) * exp(-0.375 * natural);
    recruitment(t) = exp(5 + r(t) + temperature_effect * anomaly(t));
    n(0) += recruitment(t);
  }
  ADREPORT(mmb);
  ADREPORT(recruitment);
  return nll;
}
