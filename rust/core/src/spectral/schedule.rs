//! Regular schedules for routes and vehicles (Subiono, Fahim and Adzkiya, 2018).
//!
//! The paper has a state for each route u: x_u(k) = max of time_q + x_q(k − vehicles_u) over the
//! routes q that end where u starts. With s(k) the time at which a station has received all its
//! arrivals, this is x_u(k) = s_origin(k − vehicles_u). The stations therefore form a timed event
//! graph with one arc per route, whose tokens are its vehicles, and no larger graph is built.

use std::cmp::Reverse;

use num_rational::{BigRational, Ratio};
use num_traits::ToPrimitive;

use super::matrix::{Method, Problem, compute_eigen};
use super::ratio::{Weights, compute_cycle_ratio};
use crate::Result;
use crate::graph::{Adjacency, Arcs, Components, NONE, ShortestPaths, sort_topologically};
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve, try_with_capacity};
use crate::runtime::{InterruptPoller, map_parallel};

/// The schedule of one strongly connected component of stations.
#[derive(Debug, Clone, PartialEq)]
pub struct ComponentSchedule {
    /// The indices of its routes, in increasing order.
    pub routes: Vec<usize>,
    /// The first departure on each of `routes`. The earliest is 0.
    pub departures: Vec<f64>,
    /// The shortest period.
    pub period: BigRational,
    /// The routes of a critical circuit.
    pub circuit: Vec<usize>,
    /// The route on which one extra vehicle gives the shortest period, with that period. Ties go to
    /// the lowest index. `None` if no single vehicle shortens the period.
    pub relief: Option<(usize, BigRational)>,
}

/// Returns the schedule of each strongly connected component, in order of their first routes. A
/// route between two components belongs to neither. `times` and `vehicles` are indexed by route,
/// and the periods and departures are in the unit of `times`. A component without routes is
/// omitted.
///
/// A circuit of routes without vehicles is an [`Error::Deadlock`](crate::Error::Deadlock).
pub fn compute_schedules(
    routes: Arcs,
    times: &[i64],
    vehicles: &[u32],
) -> Result<Vec<ComponentSchedule>> {
    routes.check_len("time", times.len())?;
    routes.check_len("vehicles", vehicles.len())?;
    sort_topologically(&Adjacency::with_filter(routes, |route| {
        vehicles[route] == 0
    })?)?;
    let components = Components::find_strong(&Adjacency::new(routes)?)?;
    let label = |&station: &u32| components.labels()[station as usize];
    let source_labels = try_collect(routes.source().iter().map(label))?;
    let target_labels = try_collect(routes.target().iter().map(label))?;
    let condensed = Arcs::new(components.count(), &source_labels, &target_labels)?;
    let internal = Adjacency::with_filter(condensed, |route| {
        source_labels[route] == target_labels[route]
    })?;
    let mut local_indices = allocate_filled(routes.node_count(), 0)?;
    let mut groups = try_with_capacity(components.count())?;
    for component in 0..components.count() {
        let stations = components.members(component);
        (0..)
            .zip(stations)
            .for_each(|(index, &station)| local_indices[station as usize] = index);
        let route_indices = &internal.arcs()[internal.slots(component as u32)];
        groups.extend((!route_indices.is_empty()).then_some((route_indices, stations.len())));
    }
    groups.sort_unstable();
    map_parallel(groups, |(route_indices, station_count)| {
        let route_indices = try_collect(route_indices.iter().map(|&route| route as usize))?;
        let to_local = |endpoints: &[u32]| {
            try_collect(
                route_indices
                    .iter()
                    .map(|&route| local_indices[endpoints[route] as usize]),
            )
        };
        let (source, target) = (to_local(routes.source())?, to_local(routes.target())?);
        let component = RouteComponent {
            arcs: Arcs::new(station_count, &source, &target)?,
            times: &try_collect(route_indices.iter().map(|&route| times[route]))?,
            vehicles: &try_collect(route_indices.iter().map(|&route| vehicles[route]))?,
        };
        component.compute_schedule(route_indices)
    })
}

/// The total travel time and vehicle count of some routes.
#[derive(Debug, Clone, Copy, Default)]
struct RouteTotals {
    time: i128,
    vehicles: i128,
}

impl RouteTotals {
    /// Returns the field-wise sum of `self` and `other`.
    fn add_totals(self, other: Self) -> Self {
        Self {
            time: self.time + other.time,
            vehicles: self.vehicles + other.vehicles,
        }
    }

    /// Returns the period of a circuit with these totals plus `extra_vehicles`.
    fn compute_period(self, extra_vehicles: i128) -> Ratio<i128> {
        Ratio::new_raw(self.time, self.vehicles + extra_vehicles)
    }
}

/// The routes of one strongly connected component.
struct RouteComponent<'a> {
    arcs: Arcs<'a>,
    times: &'a [i64],
    vehicles: &'a [u32],
}

impl RouteComponent<'_> {
    /// Returns the travel time and vehicle count of `route`, an index within this component.
    fn get_totals(&self, route: usize) -> RouteTotals {
        RouteTotals {
            time: self.times[route].into(),
            vehicles: self.vehicles[route].into(),
        }
    }

    /// Returns the totals of `routes`, which are indices within this component.
    fn sum_routes(&self, routes: &[usize]) -> RouteTotals {
        (routes.iter()).fold(RouteTotals::default(), |sum, &route| {
            sum.add_totals(self.get_totals(route))
        })
    }

    /// Returns the period, departures and relief of this component. `routes` maps its route indices
    /// to those of the entire network, which the result uses.
    fn compute_schedule(&self, routes: Vec<usize>) -> Result<ComponentSchedule> {
        let problem = Problem {
            arcs: self.arcs,
            weights: Weights::Integer(self.times),
            tokens: self.vehicles,
            is_single_precision: false,
            denominator: None,
        };
        let eigen = compute_eigen(problem, Method::Howard)?;
        let period = eigen.value.unwrap_or_default();
        // Every time is a multiple of 1 ÷ the period's denominator, so rounding to that is exact.
        let scale = period.denom().to_f64().unwrap_or(1.0);
        let departure = |(&origin, &vehicles): (&u32, &u32)| {
            let wait = f64::from(vehicles) * eigen.cycle_times[0];
            ((eigen.vector[origin as usize] - wait) * scale).round()
        };
        let mut departures =
            try_collect(self.arcs.source().iter().zip(self.vehicles).map(departure))?;
        let slack = |route: usize| {
            let ready = eigen.vector[self.arcs.target()[route] as usize];
            ready - departures[route] / scale - self.times[route] as f64
        };
        let relief = self.find_relief(&eigen.circuit, slack)?;
        let first = departures.iter().copied().fold(f64::INFINITY, f64::min);
        (departures.iter_mut()).for_each(|time| *time = (*time - first) / scale);
        let to_big_ratio =
            |ratio: Ratio<i128>| Ratio::new((*ratio.numer()).into(), (*ratio.denom()).into());
        Ok(ComponentSchedule {
            departures,
            period,
            circuit: try_collect(eigen.circuit.iter().map(|&route| routes[route]))?,
            relief: relief.map(|(route, period)| (routes[route], to_big_ratio(period))),
            routes,
        })
    }

    /// Returns the best route for one extra vehicle, with the resulting period.
    ///
    /// Only a route on the critical `circuit` can help. Every known circuit gives a lower bound on
    /// the period for each candidate. The candidate with the lowest bound is solved, until one
    /// attains its bound.
    fn find_relief(
        &self,
        circuit: &[usize],
        slack: impl Fn(usize) -> f64,
    ) -> Result<Option<(usize, Ratio<i128>)>> {
        let critical = self.sum_routes(circuit);
        let mut bounds = self.compute_period_bounds(circuit, slack)?;
        let mut vehicles = try_collect(self.vehicles.iter().copied())?;
        let mut is_critical = allocate_filled(vehicles.len(), false)?;
        loop {
            let best_candidate = bounds.iter().copied().zip(circuit.iter().copied()).min();
            let Some((bound, route)) =
                best_candidate.filter(|(bound, _)| *bound < critical.compute_period(0))
            else {
                return Ok(None);
            };
            vehicles[route] += 1;
            let new_critical =
                compute_cycle_ratio(self.arcs, Weights::Integer(self.times), &vehicles)?;
            vehicles[route] -= 1;
            let new_critical = new_critical
                .map(|result| result.critical.circuit)
                .unwrap_or_default();
            new_critical
                .iter()
                .for_each(|&route| is_critical[route] = true);
            let totals = self.sum_routes(&new_critical);
            if totals.compute_period(is_critical[route].into()) == bound {
                return Ok(Some((route, bound)));
            }
            for (bound, &route) in bounds.iter_mut().zip(circuit) {
                *bound = totals.compute_period(is_critical[route].into()).max(*bound);
            }
            new_critical
                .iter()
                .for_each(|&route| is_critical[route] = false);
        }
    }

    /// Returns, for each route of `circuit`, a lower bound on the period with one extra vehicle on
    /// it: the period of `circuit` with that vehicle, or of a detour around the route. Detours
    /// follow the paths of minimum slack.
    fn compute_period_bounds(
        &self,
        circuit: &[usize],
        slack: impl Fn(usize) -> f64,
    ) -> Result<Vec<Ratio<i128>>> {
        let (graph, length) = (Adjacency::new(self.arcs)?, circuit.len());
        let mut circuit_positions = allocate_filled(graph.node_count(), NONE)?;
        let mut prefix_totals = allocate_filled(length + 1, RouteTotals::default())?;
        // For each station: the position at which its path leaves `circuit`, and the totals since.
        let mut paths_from_circuit =
            allocate_filled(graph.node_count(), (0, RouteTotals::default()))?;
        for (index, &route) in circuit.iter().enumerate() {
            let station = self.arcs.source()[route] as usize;
            (circuit_positions[station], paths_from_circuit[station].0) = (index as u32, index);
            prefix_totals[index + 1] = prefix_totals[index].add_totals(self.get_totals(route));
        }
        let (mut detours, mut poller) = (Vec::new(), InterruptPoller::default());
        let starts = circuit.iter().map(|&route| (self.arcs.source()[route], 0));
        let mut paths = ShortestPaths::<i64>::new(graph.node_count(), i64::MAX)?;
        paths.search(starts, |station, total_slack, paths| {
            let (start, path_totals) = paths_from_circuit[station as usize];
            for (next, route) in graph.outgoing_arcs(station) {
                let (end, route) = (circuit_positions[next as usize], route as usize);
                let totals = path_totals.add_totals(self.get_totals(route));
                if paths.relax_node(
                    next,
                    total_slack.saturating_add(slack(route).max(0.0) as i64),
                )? {
                    paths_from_circuit[next as usize] = (start, totals);
                } else if end != NONE && route != circuit[start] {
                    // The detour's circuit returns along the critical one, from `end` to `start`.
                    let end = end as usize;
                    let return_totals = RouteTotals {
                        time: prefix_totals[start].time - prefix_totals[end].time,
                        vehicles: prefix_totals[start].vehicles - prefix_totals[end].vehicles,
                    };
                    let wraparound = if end > start { length } else { 0 };
                    try_reserve(&mut detours, 1)?;
                    detours.push((
                        totals
                            .add_totals(return_totals)
                            .add_totals(prefix_totals[wraparound])
                            .compute_period(0),
                        start,
                        end,
                    ));
                }
            }
            Ok(true)
        })?;
        // Process the longest periods first. `next_unbounded` skips routes that have their bound.
        detours.sort_unstable_by_key(|&(period, ..)| Reverse(period));
        let mut bounds = allocate_filled(length, prefix_totals[length].compute_period(1))?;
        let mut next_unbounded = try_collect(0..length + 1)?;
        for (period, start, end) in detours {
            let ranges = if end > start {
                [start..end, 0..0]
            } else {
                [start..length, 0..end]
            };
            for range in ranges {
                let mut index = range.start;
                while index < range.end {
                    if next_unbounded[index] == index {
                        bounds[index] = bounds[index].max(period);
                        next_unbounded[index] += 1;
                    }
                    next_unbounded[index] = next_unbounded[next_unbounded[index]];
                    index = next_unbounded[index];
                    poller.step(1)?;
                }
            }
        }
        Ok(bounds)
    }
}
