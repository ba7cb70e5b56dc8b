"""The names that a language or its templates keep for themselves."""

C_WORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class compl
concept const const_cast consteval constexpr constinit continue co_await co_return co_yield decltype default delete do
double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable namespace
new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
return short signed sizeof static static_assert static_cast struct switch template this thread_local throw true try
typedef typeid typename typeof union unsigned using virtual void volatile wchar_t while xor xor_eq errno stdin stdout
stderr linux unix i386 math_errhandling real clear I PI complex imaginary noreturn
"""

MATLAB_WORDS = """
break case catch classdef continue do else elseif end end_try_catch end_unwind_protect endarguments endclassdef
endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile for
function global if otherwise parfor persistent return spmd switch try until unwind_protect unwind_protect_cleanup
while arguments nargin nargout varargin varargout zeros real_only import ans
"""
