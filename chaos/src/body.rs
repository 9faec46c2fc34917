//! Numbered, checksummed bodies: a sender, a number, any amount of filler, and the sum of those.

/// Names one message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Id {
    pub sender: u32,
    pub number: u64,
}

/// Most bodies are small. Some make a ring grow, and some go through a pool.
pub fn write(id: Id, random: &mut fastrand::Rng, body: &mut Vec<u8>) {
    let most = match random.u32(..20_000) {
        0 => 300_000,
        1..20 => 40_000,
        20..200 => 2_000,
        _ => 32,
    };
    body.clear();
    body.extend_from_slice(&id.sender.to_le_bytes());
    body.extend_from_slice(&id.number.to_le_bytes());
    body.resize(12 + random.usize(..most), 0);
    random.fill(&mut body[12..]);
    body.extend_from_slice(&checksum(body).to_le_bytes());
}

/// The id of a body that is whole.
pub fn read(body: &[u8]) -> Option<Id> {
    let (summed, sum) = body.split_last_chunk()?;
    let (sender, rest) = summed.split_first_chunk()?;
    let number = u64::from_le_bytes(*rest.first_chunk()?);
    (checksum(summed) == u64::from_le_bytes(*sum))
        .then_some(Id { sender: u32::from_le_bytes(*sender), number })
}

fn checksum(bytes: &[u8]) -> u64 {
    let mix =
        |sum: u64, word: u64| (sum ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
    let (words, tail) = bytes.as_chunks();
    let sum = words.iter().map(|word| u64::from_le_bytes(*word)).fold(bytes.len() as u64, mix);
    tail.iter().map(|&byte| byte.into()).fold(sum, mix)
}

#[test]
fn a_body_that_is_cut_or_changed_anywhere_is_not_whole() {
    let (id, mut body) = (Id { sender: 3, number: 9 }, Vec::new());
    write(id, &mut fastrand::Rng::with_seed(1), &mut body);
    assert_eq!(read(&body), Some(id));
    for at in 0..body.len() {
        assert_eq!(read(&body[..at]), None);
        body[at] ^= 1;
        assert_eq!(read(&body), None);
        body[at] ^= 1;
    }
}
