//! Minimization of J = delay^alpha ÷ (denominator − dropped weight) by a sequence of linear
//! searches.
//!
//! A strategy is a point (dropped weight, delay). The minimum of delay + price · weight gives a
//! line below all points, and the minimum of J on or above these lines is a lower bound. For alpha
//! ≤ 1 the optimum is a vertex of the points' convex hull, so lines alone find it. For larger alpha
//! it can lie above an edge of the hull, and the search then branches on a transfer in which the
//! edge's ends differ.

use super::fallible::{try_copy, try_push};
use super::incident::Incident;
use super::problem::{Arc, HARD_PENALTY, Problem};
use super::search::{Solution, solve_linear};
use super::termination::{Deadline, TOLERANCE};
use crate::Result;
use crate::runtime::check_interrupt;
use crate::runtime::memory::try_collect;

#[derive(Debug, Clone, Copy)]
struct Point {
    weight: f64,
    delay: f64,
}

/// Every point satisfies delay + price · weight ≥ intercept.
#[derive(Debug, Clone, Copy)]
struct Line {
    price: f64,
    intercept: f64,
}

/// The set of strategies that keep some arcs and pay the penalties of some others.
#[derive(Default, Clone)]
struct Region {
    /// The decided arcs, and whether each is kept.
    decided: Vec<(usize, bool)>,
    lines: Vec<Line>,
    bound: f64,
}

struct Search<'a> {
    incident: &'a Incident<'a>,
    root: &'a Problem,
    /// The knock-on delay at the problem's lower bounds.
    base_delay: f64,
    deadline: Deadline,
    best_point: Point,
    best_delays: Vec<i64>,
}

/// Returns the delays that minimize the ratio, or the best ones found before `deadline`.
pub(super) fn minimize_ratio(
    incident: &Incident,
    root: &Problem,
    deadline: Deadline,
) -> Result<Solution> {
    let base_delay = incident.compute_delay_term(&incident.never_wait_result);
    let never_wait = Point {
        weight: root.sum_penalties(&root.lower),
        delay: base_delay,
    };
    let mut search = Search {
        incident,
        root,
        base_delay,
        deadline,
        best_point: never_wait,
        best_delays: try_copy(&root.lower)?,
    };
    let mut open_regions = vec![Region::default()];
    while let Some(mut region) = open_regions.pop() {
        check_interrupt()?;
        if let Some(arc) = search.explore_region(&mut region)? {
            for is_kept in [true, false] {
                let mut child = region.clone();
                child.decided.push((arc, is_kept));
                try_push(&mut open_regions, child)?;
            }
        } else if region.bound < search.cutoff() {
            open_regions.push(region);
            break;
        }
    }
    let cost = search.compute_cost(search.best_point);
    Ok(Solution {
        bound: open_regions
            .iter()
            .map(|region| region.bound)
            .fold(cost, f64::min),
        optimal: open_regions.is_empty(),
        delays: search.best_delays,
    })
}

impl Search<'_> {
    /// Returns the ratio J for the delay and the dropped weight of `point`.
    fn compute_cost(&self, point: Point) -> f64 {
        self.incident.compute_cost(point.delay, point.weight)
    }

    /// The bound at which a region is pruned. The exponent amplifies the tolerance of the lines.
    fn cutoff(&self) -> f64 {
        self.compute_cost(self.best_point)
            * (1.0 - 4.0 * TOLERANCE * self.incident.objective.alpha.max(1.0))
    }

    /// Updates the incumbent with `delays`, and returns their point in a region whose dropped arcs
    /// cost `fixed_weight`.
    fn evaluate_delays(
        &mut self,
        region: &Problem,
        fixed_weight: f64,
        delays: &[i64],
    ) -> Result<Point> {
        let delay = self.base_delay + self.root.compute_delay_cost(delays);
        let weight = self.root.sum_penalties(delays);
        if self.compute_cost(Point { weight, delay }) < self.compute_cost(self.best_point) {
            self.best_delays = try_copy(delays)?;
            self.best_point = Point { weight, delay };
        }
        let weight = fixed_weight + region.sum_penalties(delays);
        Ok(Point { weight, delay })
    }

    /// Raises the bound of `region`, and returns an arc to branch on if that does not prune it.
    fn explore_region(&mut self, region: &mut Region) -> Result<Option<usize>> {
        let (mut problem, mut fixed_weight) = (self.root.try_copy()?, 0.0);
        for &(arc, is_kept) in &region.decided {
            let penalty = &mut problem.arcs[arc].penalty;
            fixed_weight += if is_kept { 0.0 } else { *penalty };
            *penalty = if is_kept { HARD_PENALTY } else { 0.0 };
        }
        let mut points = Vec::new();
        for delays in [
            problem.compute_min_delays(Arc::is_hard)?,
            problem.compute_min_delays(|arc| arc.penalty > 0.0)?,
        ] {
            points.push((
                self.evaluate_delays(&problem, fixed_weight, &delays)?,
                delays,
            ));
        }
        let (max_weight, intercept) = (points[0].0.weight, points[0].0.delay);
        region.lines.push(Line {
            price: 0.0,
            intercept,
        });
        let mut tried: Vec<f64> = Vec::new();
        loop {
            let lowest = self.find_cheapest_point(&region.lines, fixed_weight, max_weight);
            region.bound = region.bound.max(self.compute_cost(lowest));
            if region.bound >= self.cutoff() || self.deadline.has_passed() {
                return Ok(None);
            }
            let corners: Vec<Point> = points.iter().map(|point| point.0).collect();
            let is_new = |price: &f64| {
                let is_near = |previous: &f64| (previous - price).abs() <= TOLERANCE * price;
                *price > 0.0 && price.is_finite() && !tried.iter().any(is_near)
            };
            let prices = self.suggest_prices(&corners, fixed_weight, lowest.weight);
            let Some(price) = prices.into_iter().flatten().find(is_new) else {
                let (left, right) = find_hull_edge(&corners, lowest.weight).unwrap_or((1, 0));
                return Ok(
                    find_differing_arc(&problem, &points[left].1, &points[right].1).or_else(|| {
                        (problem.arcs.iter()).position(|arc| !arc.is_hard() && arc.penalty > 0.0)
                    }),
                );
            };
            tried.push(price);
            let mut priced = problem.try_copy()?;
            priced.arcs = try_collect(problem.arcs.iter().map(|&arc| Arc {
                penalty: arc.penalty * price,
                ..arc
            }))?;
            let solution = solve_linear(priced, self.deadline, true)?;
            let intercept = self.base_delay + solution.bound + price * fixed_weight;
            region.lines.push(Line { price, intercept });
            points.push((
                self.evaluate_delays(&problem, fixed_weight, &solution.delays)?,
                solution.delays,
            ));
        }
    }

    /// Returns candidate prices for raising the bound at `weight`. Low prices are easier to solve,
    /// and come first.
    fn suggest_prices(
        &self,
        corners: &[Point],
        fixed_weight: f64,
        weight: f64,
    ) -> [Option<f64>; 3] {
        let (alpha, denominator) = (self.incident.objective.alpha, self.incident.denominator);
        let best = self.best_point;
        let tangent = best.delay / (alpha * (denominator - best.weight));
        // No strategy with more delay than this improves on the incumbent.
        let gain = (denominator - fixed_weight) / (denominator - best.weight);
        let limit = Point {
            weight: fixed_weight,
            delay: best.delay * gain.powf(1.0 / alpha),
        };
        let slope = |points: &[Point]| {
            find_hull_edge(points, weight).map(|edge| compute_price(points, edge))
        };
        [
            Some(tangent),
            slope(&[corners, &[limit]].concat()),
            slope(corners),
        ]
    }

    /// Returns the point of minimum cost on or above all `lines`, with a weight from `min_weight`
    /// to `max_weight`.
    fn find_cheapest_point(&self, lines: &[Line], min_weight: f64, max_weight: f64) -> Point {
        let (alpha, denominator) = (self.incident.objective.alpha, self.incident.denominator);
        let mut weights = vec![min_weight, max_weight];
        for (index, current) in lines.iter().enumerate() {
            // The minimum is where the cost along a line is stationary, or where two lines cross.
            weights.push((alpha * denominator - current.intercept / current.price) / (alpha - 1.0));
            let crossing = |other: &Line| {
                (current.intercept - other.intercept) / (current.price - other.price)
            };
            weights.extend(lines[..index].iter().map(crossing));
        }
        let point_at = |weight: f64| {
            let delays = lines
                .iter()
                .map(|line| line.intercept - line.price * weight);
            let delay = delays.fold(0.0, f64::max);
            Point { weight, delay }
        };
        let inside = weights
            .into_iter()
            .filter(|weight| (min_weight..=max_weight).contains(weight));
        let cheaper = |a: Point, b: Point| {
            if self.compute_cost(b) < self.compute_cost(a) {
                b
            } else {
                a
            }
        };
        inside.map(point_at).fold(point_at(min_weight), cheaper)
    }
}

/// Returns the negated slope between two of `points`.
fn compute_price(points: &[Point], (left, right): (usize, usize)) -> f64 {
    (points[left].delay - points[right].delay) / (points[right].weight - points[left].weight)
}

/// The ends of the edge of the points' lower hull that spans `weight`.
fn find_hull_edge(points: &[Point], weight: f64) -> Option<(usize, usize)> {
    let pairs =
        (0..points.len()).flat_map(|left| (0..points.len()).map(move |right| (left, right)));
    let spans = |&(left, right): &(usize, usize)| {
        let (left, right) = (points[left].weight, points[right].weight);
        left < right && (left..=right).contains(&weight)
    };
    let height = |&edge: &(usize, usize)| {
        points[edge.0].delay - compute_price(points, edge) * (weight - points[edge.0].weight)
    };
    (pairs.filter(spans)).min_by(|a, b| height(a).total_cmp(&height(b)))
}

/// Returns the undecided arc of largest penalty that exactly one of two strategies violates.
fn find_differing_arc(problem: &Problem, left: &[i64], right: &[i64]) -> Option<usize> {
    let arcs = problem.arcs.iter().enumerate().rev();
    let differs = |(_, arc): &(usize, &Arc)| {
        arc.penalty > 0.0 && arc.is_violated(left) != arc.is_violated(right)
    };
    let heaviest = (arcs.filter(differs)).max_by(|a, b| a.1.penalty.total_cmp(&b.1.penalty));
    heaviest.map(|(index, _)| index)
}
