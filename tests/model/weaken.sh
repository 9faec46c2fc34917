#!/usr/bin/env bash
# Shows that the model finds faults. On a temporary copy of the workspace, puts one fault at a time
# into the engine, and checks that the model's quick set of seeds then reports a broken promise.
# With arguments, it tries only the faults whose names contain one of them.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$root" --exclude=target --exclude=.git -cf - . | tar -C "$copy" -xf -
cd "$copy"
unset "${!RINGBUS_MODEL_@}"
export CARGO_TARGET_DIR="$copy/target" RUST_BACKTRACE=0 RINGBUS_MODEL_NO_SHRINKING=1
log=$copy/log
wanted=("$@")
tried=0
survivors=0

die() {
    echo "weaken.sh: $*" >&2
    exit 1
}

model() {
    cargo test --color never -p ringbus --test model "$@" >"$log" 2>&1
}

is_wanted() {
    local word
    for word in "${wanted[@]}"; do
        [[ $1 != *"$word"* ]] || return 0
    done
    ((${#wanted[@]} == 0))
}

# weaken NAME FILE OLD NEW: replaces OLD, which FILE must hold once.
weaken() {
    local name=$1 file=src/$2 old=$3 new=$4 text verdict
    is_wanted "$name" || return 0
    text=$(<"$file")
    [[ $text == *"$old"* && $text != *"$old"*"$old"* ]] || die "$file does not hold '$old' once"
    echo "${text/"$old"/"$new"}" >"$file"
    model --no-run || die "$name: the fault does not compile: $(cat "$log")"
    if ! model -- --exact the_promises_hold && verdict=$(grep -m1 '^seed .* violation of' "$log"); then
        printf 'caught  %s\n        %.120s\n' "$name" "$verdict"
    else
        echo "MISSED  $name"
        survivors=$((survivors + 1))
    fi
    tried=$((tried + 1))
    echo "$text" >"$file"
}

model || die "the model fails before any fault is put in: $(cat "$log")"

weaken "an asynchronous forward is refused for lack of room" engine/server/deferred.rs \
    'if !call.remote.send(command) {' \
    'if call.service.forwards.bytes() > 8 * call.forward_unit || !call.remote.send(command) {'
weaken "asynchronous forwards pile up for a stalled sink" engine/server/intake.rs \
    '|| awaits_self(link))' '|| awaits_self(link) || true)'
weaken "a body changes under its reader" link/store.rs \
    'lease.slab().tag.retire()' '_ = lease'
weaken "a call that ran is called not started" tokio/shared.rs \
    'last.flatten().unwrap_or_else(|| Err(error.with_outcome(Outcome::Unknown)))' \
    'last.flatten().filter(Result::is_ok).unwrap_or(Err(error))'
weaken "an expired call aborts the next" engine/server/mod.rs \
    'match responder.is_open() && !responder.is_one_way() {' 'match !responder.is_one_way() {'
weaken "a busy service starves callbacks" engine/event_loop.rs \
    'self.calls.callbacks_due() > 0 && duties.callbacks' \
    'self.calls.callbacks_due() > 0 && duties.callbacks && !self.has_requests()'
weaken "a turn sleeps through the end of a stream" engine/client/calls.rs \
    'extra.is_none_or(|extra| has_pieces(extra) || !extra.saw_end)' 'extra.is_some_and(has_pieces)'
weaken "a withdrawal leaves the descriptor silent" blocking/serving.rs \
    '        scope.retire_withdrawn()
    }' '        let retired = scope.retire_withdrawn();
        scope.engine().update();
        let is_exposed = self.driver.is_exposed.replace(false);
        drop(scope);
        self.driver.is_exposed.set(is_exposed);
        retired
    }'
weaken "a drained endpoint spins" tokio/driver.rs \
    '&& state.engine.rest(DUTIES)' \
    '&& state.engine.rest(DUTIES) && (state.engine.stopping().is_err() || state.engine.must_drain())'
weaken "a wait that has ended still wakes its endpoint" engine/event_loop.rs \
    'self.router.hasten_recheck();' ''
weaken "withdrawn services pile up on a busy server" engine/server/services.rs \
    'unused.remove(&service);' '_ = (service, unused.clear());'

((survivors == 0)) || die "the model missed $survivors of $tried faults"
echo "All $tried faults were caught."
