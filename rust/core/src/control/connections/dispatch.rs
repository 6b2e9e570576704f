//! The top-level search for the best dispatching strategy.

use std::time::{Duration, Instant};

use super::expansion::Expansion;
use super::greedy::run_greedy_search;
use super::holds::{Hold, find_holds};
use super::incident::{Incident, propagate_within};
use super::objective::{CostFunction, Score};
use super::ratio;
use super::search::{Solution, solve_linear};
use super::termination::{Deadline, TOLERANCE};
use crate::delay::{MissedConnection, Outcome, Propagation, WaitingRule};
use crate::runtime::memory::try_collect;
use crate::{Error, Result};

/// The exact method unrolls all periods at once if there are at most this many delayed events.
const MAX_EVENTS_UNROLLED_AT_ONCE: usize = 50_000;
/// The horizon stops doubling at this many delayed events, regardless of the time limit.
const MAX_UNROLLED_EVENTS: usize = 2_000_000;

/// The search algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Branch and bound. The result is never worse than any of the waiting rules.
    Exact,
    /// Starting from "always wait", repeatedly drop the transfer that lowers the cost most.
    Greedy,
}

/// The result of [`dispatch_connections`].
#[derive(Debug, Clone)]
pub struct Dispatch {
    /// The cost of the strategy.
    pub score: Score,
    /// A lower bound on the cost of any strategy.
    pub bound: f64,
    /// Whether the strategy is proved optimal, to nine significant digits.
    pub optimal: bool,
    /// The missed connections. All others are kept.
    pub dropped: Vec<MissedConnection>,
    /// The connections for which a train is held.
    pub holds: Vec<Hold>,
    /// The (activity, period) pairs that the greedy search dropped, in order.
    pub greedy_drops: Vec<(u32, u32)>,
    /// The number of transfers that the delay reaches if all trains wait, in the searched periods.
    pub candidate_count: usize,
    /// The scores of "always wait", "never wait" and each of the caller's rules; `None` if the
    /// propagation exceeds its limit on delayed events.
    pub rule_scores: Vec<Option<Score>>,
}

/// A dispatching strategy, with its delays and cost.
struct Strategy {
    propagation: Propagation,
    score: Score,
}

impl Strategy {
    /// Returns the strategy that drops exactly the connections that `propagation` misses.
    fn from_missed(incident: &Incident, propagation: &Propagation) -> Result<Self> {
        let dropped = try_collect(
            propagation
                .missed
                .iter()
                .map(|missed| (missed.activity, missed.period)),
        )?;
        let propagation = incident.propagate_strategy(&WaitingRule::always(), &dropped)?;
        let score = incident.compute_score(&propagation);
        Ok(Self { propagation, score })
    }

    /// Returns the strategy that yields `delays`, in which no train waits after the periods of
    /// `expansion`.
    fn from_delays(incident: &Incident, expansion: &Expansion, delays: &[i64]) -> Result<Self> {
        let primary = expansion.build_primary_delays_with_holds(incident, delays)?;
        let held = propagate_within(
            incident.timetable,
            &primary,
            incident.never_wait,
            &[],
            incident.horizon,
        )?;
        match held.outcome == Outcome::NeverSettles && incident.horizon.is_none() {
            true => Self::from_missed(incident, &incident.never_wait_result),
            false => Self::from_missed(incident, &held),
        }
    }
}

/// Decides which transfers to drop, and returns the strategy with a lower bound and the scores of
/// `rules`.
///
/// The problem is NP-hard, so [`Method::Exact`] takes exponential time in the worst case.
/// `time_limit` ends the search, but not the propagations before and after it.
pub fn dispatch_connections(
    incident: &Incident,
    method: Method,
    rules: &[&WaitingRule],
    time_limit: Option<Duration>,
) -> Result<Dispatch> {
    let deadline = Deadline(time_limit.and_then(|limit| Instant::now().checked_add(limit)));
    let always_wait = catch_limit(incident.propagate_strategy(&WaitingRule::always(), &[]))?;
    let score = |propagation: &Propagation| incident.compute_score(propagation);
    let mut scores = vec![
        always_wait.as_ref().map(score),
        Some(score(&incident.never_wait_result)),
    ];
    for rule in rules {
        scores.push(catch_limit(incident.evaluate_strategy(rule, &[]))?);
    }
    let mut search = Search {
        incident,
        deadline,
        bound: incident.compute_cost(
            incident.compute_delay_term(&incident.never_wait_result),
            0.0,
        ),
        optimal: false,
        candidate_count: 0,
        greedy_drops: Vec::new(),
    };
    let mut strategy = match method {
        Method::Exact => search.search_exact(always_wait)?,
        Method::Greedy => search.search_greedy(always_wait)?,
    };
    if method == Method::Exact {
        let waiting = WaitingRule::always();
        for (rule, score) in [&waiting, incident.never_wait]
            .iter()
            .chain(rules)
            .zip(&scores)
        {
            if score.is_some_and(|score| score.cost < strategy.score.cost) {
                strategy =
                    Strategy::from_missed(incident, &incident.propagate_strategy(rule, &[])?)?;
            }
        }
    }
    let optimal = search.optimal || search.is_proved_optimal(&strategy);
    Ok(Dispatch {
        score: strategy.score,
        bound: if optimal {
            strategy.score.cost
        } else {
            search.bound
        },
        optimal,
        holds: find_holds(incident, &strategy.propagation)?,
        dropped: strategy.propagation.missed,
        greedy_drops: search.greedy_drops,
        candidate_count: search.candidate_count,
        rule_scores: scores,
    })
}

/// Maps an [`Error::Limit`] to `None`.
fn catch_limit<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Limit(_)) => Ok(None),
        other => other.map(Some),
    }
}

struct Search<'a> {
    incident: &'a Incident<'a>,
    deadline: Deadline,
    bound: f64,
    optimal: bool,
    candidate_count: usize,
    greedy_drops: Vec<(u32, u32)>,
}

impl Search<'_> {
    /// Whether the cost of `strategy` is within the relative [`TOLERANCE`] of the lower bound.
    fn is_proved_optimal(&self, strategy: &Strategy) -> bool {
        strategy.score.cost * (1.0 - TOLERANCE) <= self.bound
    }

    /// Unrolls the delayed events of `always_wait`, and updates `candidate_count`.
    fn build_expansion(&mut self, always_wait: &Propagation) -> Result<Expansion> {
        let expansion = Expansion::new(self.incident, always_wait)?;
        self.candidate_count = expansion.candidates().count();
        Ok(expansion)
    }

    /// Propagates `periods` periods in which every train waits.
    fn unroll_periods(&self, periods: u32) -> Result<Propagation> {
        let incident = self.incident;
        let periods = periods.min(incident.horizon.unwrap_or(u32::MAX));
        propagate_within(
            incident.timetable,
            &incident.primary,
            &WaitingRule::always(),
            &[],
            Some(periods),
        )
    }

    /// Whether `always_wait` covers all periods that count towards the cost.
    fn is_complete(&self, always_wait: &Propagation) -> bool {
        always_wait.outcome == Outcome::Settled
            || Some(always_wait.periods) == self.incident.horizon
    }

    /// One more than the number of periods that cover both the unavoidable delay and all primary
    /// delays.
    fn min_period_count(&self) -> u32 {
        (self
            .incident
            .never_wait_result
            .periods
            .max(self.incident.first_undisturbed_period))
        .saturating_add(1)
    }

    /// Runs the greedy search, and records its drops in `greedy_drops`. `always_wait` is the
    /// propagation in which every train waits, or `None` if that exceeded its limit.
    fn search_greedy(&mut self, always_wait: Option<Propagation>) -> Result<Strategy> {
        let incident = self.incident;
        let always_wait = match always_wait {
            Some(always_wait) if self.is_complete(&always_wait) => always_wait,
            other => self.unroll_periods(
                other
                    .map_or(0, |truncated| truncated.periods)
                    .max(self.min_period_count()),
            )?,
        };
        let expansion = self.build_expansion(&always_wait)?;
        let base_delay = incident.compute_delay_term(&incident.never_wait_result);
        let cost = |delay, dropped| incident.compute_cost(base_delay + delay, dropped);
        let descent = run_greedy_search(&expansion.problem, cost, self.deadline)?;
        self.greedy_drops = try_collect(
            descent
                .dropped_arcs
                .iter()
                .map(|&arc| expansion.activities[arc]),
        )?;
        Strategy::from_delays(incident, &expansion, &descent.delays)
    }

    /// The optimum over the first periods is a lower bound for all periods, and is the overall
    /// optimum if its delay ends within them. So the number of periods doubles until that holds,
    /// which works even if "always wait" never settles.
    fn search_exact(&mut self, always_wait: Option<Propagation>) -> Result<Strategy> {
        let incident = self.incident;
        let is_ratio = incident.objective.cost_function == CostFunction::Ratio;
        let is_small = |always_wait: &Propagation| {
            is_ratio || always_wait.delayed_events.len() <= MAX_EVENTS_UNROLLED_AT_ONCE
        };
        let mut periods = self.min_period_count();
        let mut always_wait = match always_wait {
            Some(always_wait) if self.is_complete(&always_wait) && is_small(&always_wait) => {
                always_wait
            }
            _ => self.unroll_periods(periods)?,
        };
        let mut best = Strategy::from_missed(incident, &incident.never_wait_result)?;
        loop {
            let (expansion, is_complete) = (
                self.build_expansion(&always_wait)?,
                self.is_complete(&always_wait),
            );
            let is_last = is_complete || always_wait.delayed_events.len() > MAX_UNROLLED_EVENTS / 2;
            // Branching is skipped if the periods are clearly too few.
            for allow_branching in [false, true].into_iter().skip(is_last.into()) {
                let solution = self.solve_expansion(&expansion, allow_branching)?;
                let strategy = Strategy::from_delays(incident, &expansion, &solution.delays)?;
                let cost = incident.compute_delay_term(&incident.never_wait_result)
                    + expansion.problem.compute_cost(&solution.delays);
                let has_ended = strategy.score.cost * (1.0 - TOLERANCE) <= cost;
                self.bound = self.bound.max(solution.bound);
                self.optimal = solution.optimal && is_complete;
                if strategy.score.cost <= best.score.cost {
                    best = strategy;
                }
                if solution.optimal || !has_ended {
                    break;
                }
            }
            let is_delay_free = incident.objective.alpha == 0.0;
            if is_last
                || is_delay_free
                || self.is_proved_optimal(&best)
                || self.deadline.has_passed()
            {
                return Ok(best);
            }
            periods = periods.saturating_mul(2);
            match catch_limit(self.unroll_periods(periods))? {
                Some(longer) => always_wait = longer,
                None => return Ok(best),
            }
        }
    }

    /// Minimizes the incident's objective over `expansion`. The solution's bound includes the
    /// unavoidable delay. The ratio objective ignores `allow_branching`.
    fn solve_expansion(&self, expansion: &Expansion, allow_branching: bool) -> Result<Solution> {
        let incident = self.incident;
        if incident.objective.cost_function == CostFunction::Ratio {
            return ratio::minimize_ratio(incident, &expansion.problem, self.deadline);
        }
        let mut solution = solve_linear(
            expansion.problem.try_copy()?,
            self.deadline,
            allow_branching,
        )?;
        solution.bound += incident.compute_delay_term(&incident.never_wait_result);
        Ok(solution)
    }
}
