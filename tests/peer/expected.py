"""scikit-learn's test functions that fail with cgpu's classes, each with its reason."""

LIMIT, WORDING, PRIVATE = "a limit of theirs that we lack", "the wording of a message", "a private detail"

EXPECTED = {
    "test_sparse_pca_solver_error": (LIMIT, "every solver takes sparse X"),
    "test_pca_validation": (LIMIT, "'arpack' gives all the components"),
    "test_n_components_none": (LIMIT, "'arpack' gives the last component too"),
    "test_n_components_mle_error": (LIMIT, "'mle' goes with every solver"),
    "test_pca_svd_solver_auto": (PRIVATE, "it reads _fit_svd_solver"),
    "test_too_many_components": (LIMIT, "'arpack' gives as many components as there are features"),
    "test_parameter_checking": (LIMIT, "solver='cd' takes the Kullback-Leibler loss"),
    "test_nmf_custom_init_dtype_error": (LIMIT, "W and H may have any dtype"),
    "test_nmf_multiplicative_update_sparse": (PRIVATE, "it wants the twentieth iterate of their solver"),
    "test_nmf_sparse_input": (PRIVATE, "entries that are on their way to zero differ by rounding, 3e-14"),
    "test_nmf_minibatchnmf_equivalence": (PRIVATE, "it wants the iterates of MiniBatchNMF"),
    "test_nmf_decreasing": (PRIVATE, "it watches a sum with twice the L2 penalty, which only their iterates lower"),
    "test_NMF_inverse_transform_Xt_deprecation": (WORDING, "it is of an argument that 1.7 removed"),
    "test_linear_svm_convergence_warnings": (LIMIT, "two iterations reach the optimum"),
    "test_too_many_samples_to_find_a_safe_embedding": (WORDING, "ours names the mend too"),
}
