#!/bin/sh
# Makes the folder that TUXDIR or TMAXDIR names: the vendors' layout, as links to what is installed.
# The arguments are the prefix as it is now and as it will be, and the folder of the build.
set -eu

prefix=$1 final=$2 build=$3
folder=lib/ringbus/vendor
vendor=$prefix/$folder
up=../../..

mkdir -p "$vendor/bin" "$vendor/lib" "$vendor/udataobj" "$vendor/cobinclude"
install -m 644 "$build/libtmax-main.a" "$build/sdl.o" "$vendor/lib"
install -m 644 cobol/SWSAPI.cpy "$vendor/cobinclude"
install -m 644 ../fielded/src/system.tbl "$vendor/udataobj/Usysfl32"
install -m 644 switches/berkeley_db.c "$vendor/udataobj"
# People add their own resource managers to this file, so an installation only adds what it lacks.
[ -e "$vendor/udataobj/RM" ] || install -m 644 RM "$vendor/udataobj"
grep -v '^#' RM | while IFS= read -r line; do
    grep -q "^${line%%:*}:" "$vendor/udataobj/RM" || printf '\n%s\n' "$line" >>"$vendor/udataobj/RM"
done
cd "$vendor"

ln -sfn $up/include include
ln -sfn include/usrinc usrinc
ln -sfn include/tuxinc tuxinc
ln -sfn lib lib64
ln -sf Usysfl32 udataobj/Usysflds
for name in buildserver buildclient buildtms; do
    ln -sf ../$up/bin/$name bin
done
for name in mkfldhdr32 mkfldhdr fdlc ud32 ud wud32 wud \
    tmloadcf tmboot tmshutdown tmipcrm tmadmin qmadmin TMUSREVT TMQFORWARD; do
    ln -sf ../$up/libexec/ringbus/tool bin/$name
done

ln -sf ../$up/lib/libringbus-xatmi.so.0 lib
for name in tux buft fml fml32 engine utrace wsc gpnet cli clithr nodb; do
    ln -sf libringbus-xatmi.so.0 lib/lib$name.so
done
# Linker scripts, which give a main to a program that has none.
for name in svr svrucs; do
    echo 'INPUT(-ltmax-main -lcli)' >lib/lib$name.so
done

cat >tux.env <<END
TUXDIR='$(printf %s "$final/$folder" | sed "s/'/'\\\\''/g")'
PATH=\$TUXDIR/bin:\$PATH
LD_LIBRARY_PATH=\$TUXDIR/lib\${LD_LIBRARY_PATH:+:\$LD_LIBRARY_PATH}
COBCPY=\$TUXDIR/cobinclude\${COBCPY:+:\$COBCPY}
export TUXDIR PATH LD_LIBRARY_PATH COBCPY
END
