// The survey smoother in TMB: a random walk in log biomass, with a process error by stratum.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(year);
  DATA_IVECTOR(stratum);
  DATA_VECTOR(log_observed);
  DATA_VECTOR(log_sd);
  PARAMETER_VECTOR(log_process_error);
  PARAMETER_MATRIX(state);

  Type nll = 0;
  for (int j = 0; j < state.cols(); j++) {
    nll -= dnorm(state(0, j), Type(10), Type(1000), true);
    for (int t = 1; t < state.rows(); t++)
      nll -= dnorm(state(t, j), state(t - 1, j), exp(log_process_error(j)), true);
  }
  for (int i = 0; i < year.size(); i++)
    nll -= dnorm(log_observed(i), state(year(i), stratum(i)), log_sd(i), true);

  vector<Type> log_total = log(vector<Type>(exp(state.array()).rowwise().sum()));
  ADREPORT(log_total);
  return nll;
}
