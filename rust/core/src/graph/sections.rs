//! Decomposition of hops into the sections of line that they run over.
//!
//! A hop joins two consecutive calls of some train. A section is a hop that skips no stop. A *link*
//! is a directed hop: link `2h` runs hop `h` from its source to its target, and `2h + 1` runs it in
//! reverse.

use super::adjacency::{Adjacency, Arcs, NONE};
use super::shortest_paths::ShortestPaths;
use crate::runtime::memory::{allocate_filled, try_collect, try_reserve};
use crate::{Error, Result};

/// The hops of a timetable.
#[derive(Debug, Clone, Copy)]
pub struct Hops<'a> {
    /// The two stops of each hop.
    pub endpoints: Arcs<'a>,
    /// The typical running time of each hop, in minutes.
    pub minutes: &'a [f64],
    /// An arc from one link to another wherever some train runs them consecutively.
    pub continuations: Arcs<'a>,
    /// The east and north coordinates of each stop, or NaN if unknown.
    pub coordinates: (&'a [f64], &'a [f64]),
}

/// Returns whether a chain of hops can be the line that a non-stop hop runs over.
///
/// `detour` is the chain's length divided by the hop's straight-line length, or NaN. The limits are
/// loose if trains run through the entire chain. Otherwise the chain must be nearly straight, and
/// only as much slower as its intermediate stops explain.
fn is_same_line(
    hop_minutes: f64,
    chain_minutes: f64,
    stop_count: f64,
    detour: f64,
    has_through_trains: bool,
) -> bool {
    let max_minutes = match has_through_trains {
        true if detour.is_nan() => 3.0 * hop_minutes + 3.0 * stop_count,
        true if detour <= 1.05 => 2.5 * hop_minutes + 3.0 * stop_count,
        true if detour <= 1.6 => 1.5 * hop_minutes + 3.0 * stop_count,
        false if detour <= 1.15 => 1.5 * hop_minutes + 2.0 * stop_count,
        _ => return false,
    };
    (0.6 * hop_minutes - 2.0..=max_minutes).contains(&chain_minutes)
}

/// Returns, for each hop, the links of the sections that it runs over from its source to its
/// target.
///
/// Hops are processed in order of decreasing running time. Each is replaced by the fastest chain of
/// remaining hops, if that can be the same line. This takes two bounded searches per hop.
pub fn decompose_hops(hops: Hops) -> Result<Vec<Vec<u32>>> {
    let (hop_count, (east, north)) = (hops.endpoints.len(), hops.coordinates);
    hops.endpoints.check_len("minutes", hops.minutes.len())?;
    if hops.continuations.node_count() != 2 * hop_count
        || [east.len(), north.len()] != [hops.endpoints.node_count(); 2]
    {
        return Err(Error::Invalid(
            "continuations must have two nodes per hop, and coordinates one item per stop".into(),
        ));
    }
    let endpoint_pairs = hops.endpoints.source().iter().zip(hops.endpoints.target());
    let start = try_collect(
        endpoint_pairs
            .clone()
            .map(|(&from_stop, &to_stop)| [from_stop, to_stop]),
    )?
    .into_flattened();
    let end = try_collect(endpoint_pairs.map(|(&from_stop, &to_stop)| [to_stop, from_stop]))?
        .into_flattened();
    let links_by_stop = Adjacency::new(Arcs::new(hops.endpoints.node_count(), &start, &end)?)?;
    let continuations = Adjacency::new(hops.continuations)?;
    let minutes = |link: u32| hops.minutes[link as usize / 2];
    let seconds = |link: u32| (minutes(link) * 60.0) as i64 + 1;
    let length = |link: u32| {
        let (from_stop, to_stop) = (start[link as usize] as usize, end[link as usize] as usize);
        (east[from_stop] - east[to_stop]).hypot(north[from_stop] - north[to_stop])
    };

    let mut order = try_collect(0..hop_count as u32)?;
    order.sort_by(|&a, &b| minutes(2 * b).total_cmp(&minutes(2 * a)));
    let mut chains: Vec<Vec<u32>> = allocate_filled(hop_count, Vec::new())?;
    let mut paths = ShortestPaths::<i64>::new(2 * hop_count, i64::MAX)?;
    let mut predecessors = allocate_filled(2 * hop_count, NONE)?;
    for &hop in &order {
        let (from, to) = (start[2 * hop as usize], end[2 * hop as usize]);
        let hop_length = length(2 * hop);
        let is_usable = |chains: &[Vec<u32>], link: u32| {
            let is_remaining = link / 2 != hop && chains[link as usize / 2].is_empty();
            is_remaining
                && end[link as usize] != from
                && (hop_length.is_nan() || length(link) < hop_length)
        };
        for has_through_trains in [true, false] {
            if !has_through_trains && hop_length.is_nan() {
                break;
            }
            let time_limit = seconds(2 * hop) * if has_through_trains { 4 } else { 2 } + 600;
            let links_from = |stop: u32| {
                links_by_stop.arcs()[links_by_stop.slots(stop)]
                    .iter()
                    .copied()
            };
            let first_links = links_from(from).filter(|&link| is_usable(&chains, link));
            let mut last_link = NONE;
            paths.search(
                first_links.map(|link| (link, seconds(link))),
                |link, time, paths| {
                    if end[link as usize] == to {
                        last_link = link;
                    }
                    let next = match has_through_trains {
                        true => &continuations.targets()[continuations.slots(link)],
                        false => &links_by_stop.arcs()[links_by_stop.slots(end[link as usize])],
                    };
                    for &next in next.iter().filter(|&&candidate| {
                        candidate != link ^ 1 && is_usable(&chains, candidate)
                    }) {
                        if paths.relax_node(next, time + seconds(next))? {
                            predecessors[next as usize] = link;
                        }
                    }
                    Ok(last_link == NONE && time < time_limit)
                },
            )?;
            let previous_link =
                |&link: &u32| (start[link as usize] != from).then(|| predecessors[link as usize]);
            let mut chain: Vec<_> =
                std::iter::successors((last_link != NONE).then_some(last_link), previous_link)
                    .collect();
            let total =
                |measure: &dyn Fn(u32) -> f64| chain.iter().map(|&link| measure(link)).sum::<f64>();
            let (stop_count, detour) = (chain.len() as f64 - 1.0, total(&length) / hop_length);
            if stop_count > 0.0
                && is_same_line(
                    minutes(2 * hop),
                    total(&minutes),
                    stop_count,
                    detour,
                    has_through_trains,
                )
            {
                chain.reverse();
                chains[hop as usize] = chain;
                break;
            }
        }
    }

    // A chain contains only hops that were replaced later or never, so expand in reverse order.
    let mut routes: Vec<Vec<u32>> = allocate_filled(hop_count, Vec::new())?;
    for hop in (0..hop_count).filter(|&hop| chains[hop].is_empty()) {
        routes[hop].push(2 * hop as u32);
    }
    for &hop in order.iter().rev() {
        let mut route = std::mem::take(&mut routes[hop as usize]);
        for &link in &chains[hop as usize] {
            let subroute = &routes[link as usize / 2];
            try_reserve(&mut route, subroute.len())?;
            match link % 2 {
                0 => route.extend(subroute),
                _ => route.extend(subroute.iter().rev().map(|link| link ^ 1)),
            }
        }
        routes[hop as usize] = route;
    }
    Ok(routes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A line 0–1–2–3 of hops that take 10 minutes each, a hop 2–0 and a hop 0–3.
    fn decompose_example(
        express_minutes: f64,
        continuations: &[(u32, u32)],
        north: [f64; 4],
    ) -> Vec<Vec<u32>> {
        let pairs = continuations
            .iter()
            .flat_map(|&(a, b)| [(a, b), (b ^ 1, a ^ 1)]);
        let (incoming, outgoing): (Vec<_>, Vec<_>) = pairs.unzip();
        decompose_hops(Hops {
            endpoints: Arcs::new(4, &[0, 1, 2, 2, 0], &[1, 2, 3, 0, 3]).unwrap(),
            minutes: &[10.0, 10.0, 10.0, 16.0, express_minutes],
            continuations: Arcs::new(10, &incoming, &outgoing).unwrap(),
            coordinates: (&[0.0, 10.0, 20.0, 30.0], &north),
        })
        .unwrap()
        .split_off(3)
    }

    #[test]
    fn decompose_hops_follows_stopping_trains() {
        let (stopping, unknown) = ([(0, 2), (2, 4)], [f64::NAN; 4]);
        assert_eq!(
            decompose_example(20.0, &stopping, unknown),
            [vec![3, 1], vec![0, 2, 4]]
        );
        assert_eq!(decompose_example(20.0, &[], unknown), [[6], [8]]);
        assert_eq!(decompose_example(5.0, &stopping, unknown)[1], [8]);
    }

    #[test]
    fn decompose_hops_uses_coordinates_without_through_trains() {
        assert_eq!(
            decompose_example(20.0, &[], [0.0; 4]),
            [vec![3, 1], vec![0, 2, 4]]
        );
        assert_eq!(
            decompose_example(20.0, &[(0, 2), (2, 4)], [0.0, 16.0, 0.0, 0.0])[0],
            [6]
        );
    }
}
