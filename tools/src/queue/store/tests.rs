//! The store against a model, and under limits on its file.
use std::collections::BTreeMap;
use std::rc::Rc;

use ringbus::ErrorKind;

use super::counts::OVERHEAD;
use super::*;

fn insert(len: usize) -> Change {
    let record = Record::of(Source::Messages, 0, ringbus::Body::default());
    Change::Insert(Record { body: Rc::new(vec![7; len]), ..record })
}

#[test]
fn each_message_of_a_batch_is_given_the_id_of_its_own_row() {
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings { max_size: 1 << 16, ..Settings::new("q", folder.path().join("q.db")) };
    let mut store = Store::open(&settings).unwrap();
    store.commit(&[insert(0)]).unwrap();

    let reply = Record::of(Source::Replies("s".into()), 0, ringbus::Body::default());
    let mut batch: Vec<_> = (0..40).map(insert).collect();
    (batch[5], batch[20]) = (Change::Remove(1, Some(reply)), insert(1 << 16));
    let mut last = 1;
    for (len, result) in store.commit(&batch).unwrap().into_iter().enumerate() {
        match len {
            5 => assert_eq!(result.unwrap(), 0),
            20 => assert_eq!(result.unwrap_err().kind(), ErrorKind::Limit),
            _ => {
                let id = result.unwrap();
                assert!(std::mem::replace(&mut last, id) < id);
                assert_eq!(store.metadata(id).unwrap().envelope.size, len as u64);
            }
        }
    }
    assert_eq!((last, store.counts.depth()), (40, 39));
}

/// Long enough that only moving the store's clock makes a message due.
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq)]
enum Model {
    Plain,
    NotDue,
    Dead,
}

proptest::proptest! {
    #[test]
    fn the_next_message_is_the_oldest_that_is_due_and_all_come_due_in_the_end(
        steps in proptest::collection::vec((0..11, 0..64usize), 0..60),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings::new("q", folder.path().join("q.db"));
        let settings = Settings { max_tries: 99, retry_delay: HOUR, ..settings };
        let (mut store, mut held) = (Store::open(&settings).unwrap(), HashSet::new());
        store.file.connection.pragma_update(None, "synchronous", "OFF").unwrap();
        let mut model = BTreeMap::new();
        let ids = |model: &BTreeMap<u64, Model>, wanted| -> Vec<u64> {
            model.iter().filter(|(_, state)| **state == wanted).map(|(id, _)| *id).collect()
        };
        for (step, pick) in steps {
            let due = ids(&model, Model::Plain);
            let next = store.first(&Source::Messages, &held).unwrap();
            assert_eq!(next, due.iter().copied().find(|id| !held.contains(id)));
            let record = |subqueue| Record::of(subqueue, 0, ringbus::Body::default());
            let fail = |id, retry| Change::Fail(id, String::new(), retry);
            let (change, state) = match (step, due.get(pick % 4).copied()) {
                (0, _) => (Change::Insert(record(Source::Calls("s".into()))), None),
                (1, _) => (Change::Revive(Some(pick as u64 / 4).filter(|&id| id < 8), vec![]), None),
                (2, Some(id)) => (Change::Remove(id, None), None),
                (3, Some(id)) => (fail(id, Retry::InOrder), Some(Model::Plain)),
                (4, Some(id)) => (fail(id, Retry::Later), Some(Model::NotDue)),
                (5, Some(id)) => (fail(id, Retry::Never), Some(Model::Dead)),
                (6, _) => {
                    let delayed = Record { delay: HOUR, ..record(Source::Messages) };
                    (Change::Insert(delayed), Some(Model::NotDue))
                }
                _ => (insert(1), Some(Model::Plain)),
            };
            held.extend(next.filter(|_| pick % 3 > 0));
            let result = store.commit(std::slice::from_ref(&change)).unwrap().remove(0).unwrap();
            match change {
                Change::Insert(_) => model.extend(state.map(|state| (result, state))),
                Change::Remove(id, _) | Change::Fail(id, ..) => {
                    held.remove(&id);
                    model.remove(&id);
                    model.extend(state.map(|state| (id, state)));
                }
                Change::Branch(..) => unreachable!("no step above is a branch's"),
                Change::Revive(which, _) => {
                    let mut revived = ids(&model, Model::Dead);
                    revived.retain(|id| which.is_none_or(|which| which == *id));
                    assert_eq!(result, revived.len() as u64);
                    model.extend(revived.into_iter().map(|id| (id, Model::Plain)));
                }
            }
        }
        let not_due = ids(&model, Model::NotDue);
        assert_eq!(store.delayed().unwrap(), not_due.len() as u64);
        assert_eq!(store.next_due(&Source::Messages).unwrap().is_some(), !not_due.is_empty());
        let counts = |store: &Store| {
            (store.counts.subqueues.clone(), store.counts.dead, store.counts.size)
        };
        let before = counts(&store);
        drop(store);
        let (mut store, mut taken) = (Store::open(&settings).unwrap(), HashSet::new());
        assert_eq!(counts(&store), before);
        store.now += 100 * HOUR;
        while let Some(id) = store.first(&Source::Messages, &taken).unwrap() {
            taken.insert(id);
        }
        assert_eq!(taken, not_due.into_iter().chain(ids(&model, Model::Plain)).collect());
    }
}

#[test]
fn the_file_takes_at_most_twice_max_size_for_bodies_of_the_most_awkward_lengths() {
    for len in [0, 1350, 2050, 4070] {
        let folder = tempfile::tempdir().unwrap();
        let settings =
            Settings { max_size: 2 << 20, ..Settings::new("q", folder.path().join("q.db")) };
        let mut store = Store::open(&settings).unwrap();
        while store.commit(&vec![insert(len); 500]).unwrap().iter().all(Result::is_ok) {}
        drop(store);
        let size = std::fs::metadata(&settings.path).unwrap().len();
        assert!(size <= 2 * settings.max_size as u64, "{size} for bodies of {len}");
    }
}

#[test]
fn a_write_that_finds_no_room_fails_alone_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings::new("q", folder.path().join("q.db"));
    let mut store = Store::open(&settings).unwrap();
    store.commit(&[insert(1)]).unwrap();
    store.file.connection.pragma_update(None, "max_page_count", 16).unwrap();

    let batch = [insert(2), insert(1 << 20), Change::Remove(1, None), insert(3)];
    let results = store.commit(&batch).unwrap();
    assert_eq!(results.iter().map(Result::is_ok).collect::<Vec<_>>(), [true, false, true, true]);
    let refusal = results[1].as_ref().unwrap_err();
    assert!(refusal.message().contains("its disk is full"), "{refusal}");

    let counted = (store.counts.depth(), store.counts.size);
    drop(store);
    let store = Store::open(&settings).unwrap();
    assert_eq!(counted, (2, 5 + 2 * OVERHEAD));
    assert_eq!(counted, (store.counts.depth(), store.counts.size));
}
