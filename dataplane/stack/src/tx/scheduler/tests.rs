use super::*;

const NOW: Instant = Instant::from_nanos(1 << 30);

/// A scheduler, and what its slots know of it.
struct Rig {
    scheduler: Scheduler,
    queued: Vec<Queued>,
}

impl Rig {
    fn new(control: std::ops::Range<u32>, data: std::ops::Range<u32>) -> Rig {
        let mut rig = Rig { scheduler: Scheduler::new(0), queued: vec![Queued::default(); 9000] };
        data.for_each(|index| assert!(rig.push_data(index, NOW)));
        control.for_each(|index| rig.push_control(index));
        rig
    }

    fn push_control(&mut self, index: u32) {
        self.scheduler.push_control(index, &mut self.queued[index as usize]);
    }

    fn push_data(&mut self, index: u32, now: Instant) -> bool {
        self.scheduler.push_data(index, &mut self.queued[index as usize], now, Instant::NEVER)
    }

    /// One pass, in which the port takes what `room` turns send.
    fn pass(&mut self, room: usize) -> Vec<Grant> {
        let mut pass = self.scheduler.begin_pass(0);
        let take = |_| {
            let grant = self.scheduler.next(&mut pass)?;
            if grant.turn == Turn::Control {
                self.scheduler.on_control_sent();
            }
            Some(grant)
        };
        let grants: Vec<_> = (0..room).map_while(take).collect();
        grants.iter().for_each(|grant| grant.accept(&mut self.queued[grant.index as usize]));
        self.scheduler.end_pass(&pass);
        grants
    }

    fn turns(&mut self, room: usize) -> Vec<(u32, Turn)> {
        self.pass(room).iter().map(|grant| (grant.index, grant.turn)).collect()
    }
}

#[test]
fn a_slot_has_one_turn_however_often_it_was_touched_and_sends_data_while_none_waits() {
    let mut rig = Rig::new(0..2, 0..0);
    rig.push_control(0);
    assert_eq!(rig.turns(9), [(0, Turn::Data), (1, Turn::Data)]);
    assert!(rig.scheduler.is_empty());
}

#[test]
fn control_goes_ahead_of_waiting_data_and_takes_no_data_with_it() {
    let mut rig = Rig::new(1..3, 0..2);
    let expected = [(1, Turn::Control), (2, Turn::Control), (0, Turn::Data), (1, Turn::Data)];
    assert_eq!(rig.turns(9), expected);
}

#[test]
fn data_takes_turns_in_order_within_each_passs_budget() {
    let mut rig = Rig::new(0..0, 0..300);
    let first = rig.turns(1000);
    assert!(first.iter().map(|(index, _)| *index).eq(0..256));
    rig.push_data(0, NOW);
    assert!(rig.turns(1000).iter().map(|(index, _)| *index).eq((256..300).chain([0])));
}

#[test]
fn two_long_turns_end_the_data_of_a_pass() {
    let mut rig = Rig::new(0..0, 0..9);
    let mut pass = rig.scheduler.begin_pass(0);
    for _ in 0..2 {
        assert!(rig.scheduler.next(&mut pass).is_some());
        pass.on_long_turn();
    }
    assert_eq!(rig.scheduler.next(&mut pass), None);
}

#[test]
fn control_past_the_budget_for_data_still_goes_in_the_same_pass() {
    let turns = Rig::new(0..1000, 0..0).turns(2000);
    assert_eq!(turns.len(), 1000);
    assert!(turns.iter().all(|(index, turn)| (*index < 256) == (*turn == Turn::Data)));
}

#[test]
fn data_gets_one_turn_in_five_of_a_port_that_control_could_fill() {
    let mut rig = Rig::new(0..7000, 7000..9000);
    (0..20).for_each(|_| drop(rig.pass(32)));
    let grants: Vec<_> = (0..100).flat_map(|_| rig.pass(32)).collect();
    let data = grants.iter().filter(|grant| grant.turn == Turn::Data).count();
    assert_eq!((grants.len(), data), (3200, 640));
}

#[test]
fn a_slot_that_the_port_refused_keeps_its_place_in_either_ring() {
    let mut rig = Rig::new(0..2, 2..4);
    let refused = rig.pass(1)[0];
    rig.scheduler.retry_control(refused.index, &mut rig.queued[0]);
    let refused = *rig.pass(3).last().unwrap();
    rig.scheduler.retry_data(refused, &mut rig.queued[2]);
    assert_eq!(rig.turns(9), [(2, Turn::Data), (3, Turn::Data)]);
}

#[test]
fn a_client_that_is_behind_sends_a_burst_at_most_and_half_of_one_from_a_backlog() {
    let data_turns = |mut rig: Rig| {
        rig.scheduler.set_behind(true);
        assert_eq!(rig.scheduler.credit(), BURST / 2);
        rig.turns(1000).iter().filter(|(_, turn)| *turn == Turn::Data).count()
    };
    assert_eq!(data_turns(Rig::new(0..200, 0..0)), BURST);
    assert_eq!(data_turns(Rig::new(0..0, 0..200)), BURST / 2);
}

#[test]
fn credit_falls_with_the_backlog_but_not_below_half_of_the_turns() {
    let credit_after = |backlog: u32, room: usize| {
        let mut rig = Rig::new(0..0, 0..backlog);
        rig.pass(room);
        rig.scheduler.credit()
    };
    let credits = [(0, 9), (110, 10), (5000, 10), (5000, 0)].map(|(a, b)| credit_after(a, b));
    assert_eq!(credits, [256, 156, 5, 0]);
}

#[test]
fn each_slot_that_waits_100_ms_for_its_data_turn_has_its_timers_run_once() {
    let (mut rig, ms) = (Rig::new(0..0, 0..3), |n| NOW + Span::from_millis(n));
    rig.push_data(3, ms(10));
    rig.pass(1);
    let mut due = |now| -> Vec<_> {
        std::iter::from_fn(|| Some(rig.scheduler.next_timer_check(now, 1)?.0)).collect()
    };
    assert_eq!(
        [99, 100, 109, 110, 199].map(|n| due(ms(n))),
        [vec![], vec![1, 2], vec![], vec![3], vec![]]
    );
    assert!(!rig.scheduler.push_data(4, &mut rig.queued[4], NOW, ms(99)), "that needs a timer");
}
