"""Users' text as C names, comments and strings, in none of which it can become code."""

import re
import textwrap

KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class co_await
    co_return co_yield compl concept const const_cast consteval constexpr constinit continue decltype default delete do
    double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast
    requires restrict return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile
    wchar_t while xor xor_eq
"""
# Of the usual standard headers, and of compilers.
MACROS = """
    BUFSIZ CHAR_BIT CLOCKS_PER_SEC DECIMAL_DIG EOF I INFINITY L_tmpnam MAXFLOAT NAN NSIG NULL ONCE_FLAG_INIT P_tmpdir
    SNAN TIME_UTC TSS_DTOR_ITERATIONS WEOF complex errno i386 imaginary linux math_errhandling noreturn stderr stdin
    stdout unix
"""
ERRORS = """
    2BIG ACCES ADDRINUSE ADDRNOTAVAIL ADV AFNOSUPPORT AGAIN ALREADY BAD[A-Z]+ BFONT BUSY CANCELED CHILD CHRNG COMM
    CONN[A-Z]+ DEADLK DEADLOCK DESTADDRREQ DOM DOTDOT DQUOT EXIST FAULT FBIG HOST[A-Z]+ HWPOISON IDRM ILSEQ INPROGRESS
    INTR INVAL IO IS(CONN|DIR|NAM) KEY[A-Z]+ L[23][A-Z]+ LIB[A-Z]+ LNRNG LOOP MEDIUMTYPE MFILE MLINK MSGSIZE MULTIHOP
    NAMETOOLONG NAVAIL NET[A-Z]+ NFILE NO[A-Z]+ NXIO OPNOTSUPP OVERFLOW OWNERDEAD PERM PFNOSUPPORT PIPE PROTO[A-Z]*
    RANGE REMCHG REMOTE(IO)? RESTART RFKILL ROFS SHUTDOWN SOCKTNOSUPPORT SPIPE SRCH SRMNT STALE STRPIPE TIME TIMEDOUT
    TOOMANYREFS TXTBSY UCLEAN UNATCH USERS WOULDBLOCK XDEV XFULL
"""
SIGNALS = """
    _[A-Z]+ ABRT ALRM BUS CH?LD CONT FPE HUP ILL INT IOT? KILL PIPE POLL PROF PWR QUIT RTM(IN|AX) SEGV STK(FLT|SZ)
    STOP SYS TERM TRAP TSTP TTIN TTOU URG USR[12] VTALRM WINCH XCPU XFSZ
"""
FAMILIES_OF_MACROS = re.compile(
    r"(U?INT\w*|U?(L?LONG|SHRT|S?CHAR)|S?SIZE|PTRDIFF|RAND|FILENAME|FOPEN|TMP|WCHAR|WINT|SIG_ATOMIC|MB_CUR|MB_LEN|PATH|NAME)_(MIN|MAX|WIDTH)"
    r"|(FP|FLT|L?DBL|HUGE|MATH|EXIT|SEEK|FE|LC|ATOMIC)_[A-Z0-9_]*[A-Z0-9]|M_(E|PI|PI_[24]|[12]_PI|L[NO]G?\d+E?|\w*SQRT\w*[2I])"
    rf"|(PRI|SCN)[diouxX](LEAST|FAST)?(\d+|MAX|PTR)|E({'|'.join(ERRORS.split())})|SIG({'|'.join(SIGNALS.split())})"
)
RESERVED = frozenset((KEYWORDS + MACROS).split())


def c_name(text: str) -> str:
    """Spells a name by the rule that the manual gives."""
    spelled = "".join(f"u{ord(c):04x}" if c.isalnum() and not c.isascii() else c for c in text)
    name = re.sub(r"[^A-Za-z0-9]+", "_", spelled)
    name = name if name[:1].isalpha() else f"x{name}"
    return f"{name}_" if name in RESERVED or FAMILIES_OF_MACROS.fullmatch(name) else name


def in_comment(text: str) -> str:
    """Gives plain ASCII on one line, with nothing that could open or close a comment, or make a trigraph."""
    escaped = "".join(c if " " <= c <= "~" else f"<U+{ord(c):04X}>" for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)


def comment_lines(text: str, width: int = 112) -> str:
    """Gives lines that go on with a block comment."""
    lines = textwrap.wrap(in_comment(text), width, break_on_hyphens=False)
    return "\n".join(f" *   {line} ".rstrip() + ("." if line.endswith("\\") else "") for line in lines)


def string_literal(text: str) -> str:
    plain = re.compile(rb"[\w \[\](),.-]")
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in encoded) + '"'
