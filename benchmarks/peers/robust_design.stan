// Rankin et al.'s hierarchical robust design with full capture histories. States and N (prior
// 1/N) are summed out, and the individual effect is integrated on a grid. A history enters only
// through its pattern of primaries and its number of captures, and patterns share their gaps.
data {
  int<lower=2> T;
  int<lower=1> J;
  int<lower=1, upper=T> primary[J];
  vector[J] captures;
  int<lower=1> P;                   // patterns, numbered in binary with primary 1 as the lowest bit
  int<lower=1, upper=T> last[P];    // the last primary with a capture
  int<lower=0> earlier[P];          // the pattern without that one
  int<lower=1> G;
  int<lower=1, upper=P> pattern_of[G];
  int<lower=1> total[G];
  vector[G] count;
  int<lower=1> K;
  vector[K] node;
  vector[K] weight;
}
parameters {
  simplex[T] entry;
  real<lower=0, upper=1> mean_phi;
  real mu_stay;
  real mu_leave;
  real mu_p;
  real<lower=0> sigma_phi;
  real<lower=0> sigma_gamma_prime;
  real<lower=0> sigma_gamma_double_prime;
  vector<lower=0>[3] sigma_p;       // primary, secondary, individual
  vector[T - 1] z_phi;
  vector[T - 1] z_stay;
  vector[T - 1] z_leave;
  vector[T] p_primary;              // centred, since the data say much about these
  vector[J] z_secondary;
}
model {
  vector[T - 1] phi = inv_logit(logit(mean_phi) + sigma_phi * z_phi);
  vector[T - 1] stay = inv_logit(mu_stay + sigma_gamma_prime * z_stay);
  vector[T - 1] leave = inv_logit(mu_leave + sigma_gamma_double_prime * z_leave);
  vector[T - 1] ratio = (1 - stay) ./ (1 - stay + leave);
  vector[J] eta = p_primary[primary] + sigma_p[2] * z_secondary;
  vector[K] shift = sigma_p[3] * node;
  vector[K] odds = exp(shift);
  vector[K] missed[T];
  vector[K] reach[T, T];            // from the start, or from a primary, to the next capture
  vector[K] never[T];
  vector[K] so_far[P];
  vector[K] chance[P];
  vector[K] powers[max(total)];
  vector[G] likelihood;

  for (t in 1:T) missed[t] = rep_vector(1, K);
  for (j in 1:J) missed[primary[j]] = missed[primary[j]] ./ (1 + exp(eta[j]) * odds);
  for (s in 0:(T - 1)) {
    real waiting = s == 0;
    vector[K] here = s ? rep_vector(1, K) : entry[1] * ratio[1] * missed[1];
    vector[K] away = rep_vector(waiting * entry[1] * (1 - ratio[1]), K);
    vector[K] dead = rep_vector(0, K);
    if (s == 0) reach[1, 1] = here;
    for (t in max(s, 1):(T - 1)) {
      real recruits = waiting * entry[t + 1];
      vector[K] back = phi[t] * (1 - leave[t]) * here + phi[t] * (1 - stay[t]) * away
                       + recruits * ratio[t];
      dead += (1 - phi[t]) * (here + away);
      away = phi[t] * leave[t] * here + phi[t] * stay[t] * away + recruits * (1 - ratio[t]);
      here = back .* missed[t + 1];
      reach[s + 1, t + 1] = here;
    }
    never[s + 1] = here + away + dead;
  }
  for (h in 1:P) {
    int before = earlier[h];
    so_far[h] = before ? so_far[before] .* reach[last[before] + 1, last[h]]
                       : weight .* reach[1, last[h]];
    chance[h] = last[h] == T ? so_far[h] : so_far[h] .* never[last[h] + 1];
  }
  powers[1] = odds;
  for (j in 2:max(total)) powers[j] = powers[j - 1] .* odds;
  for (g in 1:G) likelihood[g] = dot_product(chance[pattern_of[g]], powers[total[g]]);
  target += dot_product(count, log(likelihood)) + dot_product(captures, eta);
  target += -sum(count) * log1m(dot_product(weight, never[1]));

  mu_stay ~ normal(0, sqrt(1.21));
  mu_leave ~ normal(0, sqrt(2.41));
  mu_p ~ normal(0, sqrt(2.41));
  sigma_phi ~ student_t(13, 0, 0.2);
  sigma_gamma_prime ~ student_t(4, 0, 0.175);
  sigma_gamma_double_prime ~ student_t(2, 0, 0.3);
  sigma_p ~ student_t(2, 0, [0.3, 0.11, 0.11]');
  p_primary ~ normal(mu_p, sigma_p[1]);
  z_phi ~ std_normal();
  z_stay ~ std_normal();
  z_leave ~ std_normal();
  z_secondary ~ std_normal();
}
generated quantities {
  real mean_gamma_prime = inv_logit(mu_stay);
  real mean_gamma_double_prime = inv_logit(mu_leave);
  real mean_p = inv_logit(mu_p);
}
