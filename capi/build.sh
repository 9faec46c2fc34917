#!/bin/sh
# Installed as buildserver, buildclient and buildtms. It takes Tuxedo's flags, and runs the C compiler.
set -eu

self=$(readlink -f "$0")
tool=${self##*/}
prefix=${self%/*/*}
vendor=$prefix/lib/ringbus/vendor

usage() {
    if [ "$tool" = buildserver ]; then
        echo "usage: $tool [-v] [-t] [-C] [-r NAME] [-o FILE] [-f FILES]... [-l FILES]..."
        echo "       [-s NAME[,NAME]...[:FUNC] | -s :FUNC | -s @FILE]..."
    elif [ "$tool" = buildtms ]; then
        echo "usage: $tool [-v] -o FILE -r NAME [-f FILES]... [-l FILES]..."
    else
        echo "usage: $tool [-v] [-w] [-r NAME] [-o FILE] [-f FILES]... [-l FILES]..."
    fi
}

fail() {
    printf '%s: %s\n' "$tool" "$1" >&2
    exit 2
}

# Adds a row to the table of services. The name is a C expression.
add_row() {
    case $2 in
    '' | [0-9]* | *[!A-Za-z0-9_]*) fail "-s: '$2' cannot be a C function; write NAME:FUNC" ;;
    esac
    declarations="${declarations}void $2(TPSVCINFO *);
"
    rows="$rows    {$1, \"$2\", $2},
"
}

add_services() {
    case $1 in
    :*) add_row 0 "${1#:}" && return ;;
    *:*) names=${1%:*}, function=${1##*:} ;;
    *) names=$1, function= ;;
    esac
    while [ -n "$names" ]; do
        name=${names%%,*} names=${names#*,}
        if [ -z "$name" ] || [ ${#name} -gt 127 ]; then
            fail "-s $1: a service's name must have from 1 to 127 characters"
        fi
        case $name in
        *[\\\"?]*) text=$(printf '%s' "$name" | sed 's/[\\"?]/\\&/g') ;;
        *) text=$name ;;
        esac
        add_row "\"$text\"" "${function:-$name}"
    done
}

add_file() {
    [ -r "$1" ] || fail "-s: cannot read $1"
    while IFS=$(printf ' \t\r') read -r line _ || [ -n "$line" ]; do
        case $line in
        '' | '#'*) ;;
        *) add_services "$line" ;;
        esac
    done <"$1"
}

write_main() {
    cat <<END
#include <signal.h>

#include <ringbus.h>

#ifdef __cplusplus
extern "C" {
#endif
int usermain(int, char **);
void tpsvctimeout(TPSVCINFO *);
${cobol:+void cob_init(int, char **);}
$declarations#ifdef __cplusplus
}
#endif

static const struct ringbus_service ringbus_services[] = {
$rows    {0, 0, 0}
};

int main(int argc, char **argv)
{
    static const struct ringbus_server server = {
        ringbus_services, tpsvrinit, usermain, tpsvctimeout, tpsvrdone
    };
    ${cobol:+cob_init(argc, argv);}
    ${cobol:+signal(SIGTERM, SIG_DFL), signal(SIGINT, SIG_DFL);}
    return $main(argc, argv, &server);
}
END
}

# Looks a resource manager up, in the RM file of TUXDIR and then in ours.
choose_manager() {
    for file in "$TUXDIR/udataobj/RM" "$vendor/udataobj/RM"; do
        [ -r "$file" ] || continue
        found=$(tr -d '\r' <"$file" | NAME=$1 awk '
            { sub(/^(\357\273\277)?[ \t]*/, "") }
            index($0, ENVIRON["NAME"] ":") == 1 { line = $0 }
            END { print line }')
        [ -z "$found" ] || break
    done
    [ -n "${found-}" ] || fail "-r: $1 is not in $TUXDIR/udataobj/RM; add a line $1:SWITCH:FLAGS"
    found=${found#"$1":}:
    symbol=$(printf '%s' "${found%%:*}" | tr -d ' \t')
    case $symbol in
    tmnull_switch) return ;;
    '' | [0-9]* | *[!A-Za-z0-9_]*) fail "-r: in $file, '$symbol' cannot be the name of a switch" ;;
    esac
    case $1 in
    *[\\\"?]* | ????????????????????????????????*) fail "-r: '$1' is too long, or has a quote" ;;
    esac
    [ "${manager:-$1}" = "$1" ] || fail "-r: a program can have one resource manager"
    manager=$1 switch=$symbol manager_flags=${found#*:}
    manager_flags=${manager_flags%:}
}

write_manager() {
    cat <<END
#include <ringbus.h>
#include <xa.h>

#ifdef __cplusplus
extern "C" {
#endif
extern struct xa_switch_t $switch;
#ifdef __cplusplus
}
#endif

__attribute__((constructor)) static void ringbus_link_resource_manager(void)
{
    ringbus_set_resource_manager("$manager", &$switch);
}
END
}

# Compiles the COBOL sources among the files of -f, and puts their objects in their places.
compile_cobol() {
    words=$first first='' count=0
    for word in $words; do
        case $word in
        *.cbl | *.cob | *.CBL | *.COB)
            count=$((count + 1))
            # shellcheck disable=SC2086 # It is a list of words.
            "${COBC:-cobc}" ${COBOPT-} -c -K SWCPSN -I "$vendor/cobinclude" -o "$scratch/$count.o" "$word"
            word=$scratch/$count.o
            ;;
        esac
        first="$first $word"
    done
    last="$last -lcob"
}

output='' first='' last='' verbose='' declarations='' rows='' cobol='' main=ringbus_main
manager='' manager_flags='' has_r='' TUXDIR=${TUXDIR:-$vendor}
case ${1-} in -h | --help) usage && exit ;; esac
while getopts :o:f:l:s:r:vtwC option; do
    case $tool:$option in
    *:o) output=$OPTARG ;;
    *:f) first="$first $OPTARG" ;;
    *:l) last="$last $OPTARG" ;;
    *:v) verbose=yes ;;
    *:r) choose_manager "$OPTARG" && has_r=yes ;;
    # A workstation client is built as any other, and runs on the bus's host.
    buildclient:w) ;;
    buildserver:t) main=ringbus_main_threaded ;;
    buildserver:C) cobol=yes ;;
    buildserver:s)
        case $OPTARG in
        @*) add_file "${OPTARG#@}" ;;
        *) add_services "$OPTARG" ;;
        esac
        ;;
    *::) fail "-$OPTARG needs a value" ;;
    *) usage >&2 && exit 2 ;;
    esac
done
shift $((OPTIND - 1))
[ $# -eq 0 ] || fail "unexpected argument '$1'; give files with -f"

if [ "$tool" = buildtms ] && { [ -z "$output" ] || [ -z "$has_r" ]; }; then
    fail "give both -o and -r"
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
# What buildtms makes is a server with no services, which does its resource manager's recovery.
if [ "$tool" != buildclient ]; then
    [ -z "$cobol" ] || compile_cobol
    write_main >"$scratch/main.c"
    set -- -o "${output:-SERVER}" "$scratch/main.c"
else
    set -- -o "${output:-a.out}"
fi

# shellcheck disable=SC2086 # Each of these is a list of words, as it is in Tuxedo.
set -- ${CC:-cc} ${CFLAGS-} -pthread -I"$prefix/include" "$@" $first
if [ -n "$manager" ]; then
    write_manager >"$scratch/manager.c"
    export RINGBUS_TUXDIR="$vendor"
    set +u
    eval "set -- \"\$@\" \"\$scratch/manager.c\" $manager_flags"
    set -u
fi
# shellcheck disable=SC2086 # It is a list of words.
set -- "$@" -L"$prefix/lib" -L"$vendor/lib" -Xlinker -rpath -Xlinker "$prefix/lib" \
    -lringbus-xatmi $last -ldl -lm
[ -z "$verbose" ] || printf '%s\n' "$*"
"$@"
